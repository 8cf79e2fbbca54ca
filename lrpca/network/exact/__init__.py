"""The exact layers, which fit factors L Rᵀ to data that has a low rank."""
