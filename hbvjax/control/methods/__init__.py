"""The methods that find the optimal controls on a grid."""
