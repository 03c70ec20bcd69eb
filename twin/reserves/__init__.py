"""The water that tanks must hold to ride out a fire, a power cut or the loss of a pump."""
