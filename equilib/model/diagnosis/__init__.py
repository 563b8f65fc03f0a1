"""Which of a model's equations do not hold at a point, and the terms that they are made of."""
