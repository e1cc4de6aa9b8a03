"""Sequential quadratic programming: the model, the penalty, the search and the multipliers."""
