"""The data as arrays for the loss, and the times at which the model is solved to match them."""
