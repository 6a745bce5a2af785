"""The paper's definitions, theorems and certificate."""
