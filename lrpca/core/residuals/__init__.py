"""What the residuals of an estimate say: their sizes, their noise and their directions."""
