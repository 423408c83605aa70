"""A primal-dual interior-point method in which the agents exchange only sums."""
