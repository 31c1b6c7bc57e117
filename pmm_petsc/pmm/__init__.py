"""The paper's two algorithms. A Strategy supplies all that depends on the kind of problem."""
