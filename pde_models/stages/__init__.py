"""From the model of each stage to that of the whole problem. A steady problem is one stage."""
