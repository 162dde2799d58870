"""What a choice between scenarios rests on: uncertain values, economics and targets."""
