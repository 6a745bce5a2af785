"""Every search and every choice: candidates, the moves between them, and one comparison."""
