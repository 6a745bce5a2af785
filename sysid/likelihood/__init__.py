"""The likelihood of a plant on a log: from parameters to the matrices that the kernel runs."""
