"""The paper's Section 3.3: Figure 4, and the relaxations compared."""
