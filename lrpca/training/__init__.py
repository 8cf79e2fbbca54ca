"""Training of the networks. Only `module` and `run` load Lightning, and `run` and `cli` Hydra."""
