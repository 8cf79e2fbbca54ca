"""Train a network: `python train.py experiment=synthetic`. See docs/training.md."""

from lrpca.training.cli import main

if __name__ == "__main__":
    main()
