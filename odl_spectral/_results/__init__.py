"""Results, and the images and numbers that follow from them."""
