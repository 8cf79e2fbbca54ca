# A ProblemSource of your own, or with experiment=dataset, a LightningDataModule.
_target_: ??? # Add its constructor's arguments as +data.NAME=VALUE.
