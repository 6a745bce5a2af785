"""Problems from outside."""
