"""Dynamic programming over stored energy and commitment: the cost-to-go of `stochastic`, and hindsight."""
