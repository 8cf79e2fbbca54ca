"""The two kinds of run: epochs over a data set, and stages on problems that are drawn anew."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import nn

from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.checkpoint import load_pretrained
from lrpca.network.plain import evaluating
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.keys import check_keys
from lrpca.training.loaders import Datasets, Drawn, Stream
from lrpca.training.module import TrainingModule
from lrpca.training.objective import Objective
from lrpca.training.plan import LayerFit, Loss, Stage, TailFit, layer_stages, plan_stages
from lrpca.training.problem import ProblemSource
from lrpca.training.search import TailSearch
from lrpca.training.sections import loss_of, optimization
from lrpca.training.steps import ProblemObjective, Problems, SolverObjective
from lrpca.training.trainer import Session, say, trainer_options


class DatasetRecipe:
    """It lasts as long as the section `trainer` says."""

    has_work = True

    def __init__(
        self, config: Mapping[str, Any], network: nn.Module, data: LightningDataModule
    ) -> None:
        if config["tail"] is not None:
            raise ValueError("a data set is trained on with experiment=dataset")
        check_keys(config, "fit", lambda stage_steps, window, inherit, learning_rate: None)
        fit, self.data, self.options = config["fit"], data, trainer_options(config, None)
        if isinstance(data, Datasets) and data.val is None:
            self.options["limit_val_batches"] = 0
        self.task = TrainingModule(
            network,
            Objective(loss_of(config), config["loss"]["over"]),
            *optimization(config, self.options, fit["learning_rate"]),
            stage_steps=fit["stage_steps"],
            window=fit["window"],
            inherit=fit["inherit"] and config["init"] is None,
        )

    def finish(self, session: Session) -> dict[str, Any]:
        """The figures that were logged last."""
        logged = session.trainer.callback_metrics.items()
        return {"steps": session.trainer.global_step} | {name: float(x) for name, x in logged}


class ProblemRecipe:
    """It lasts as long as its stages, and then searches the tail's grid, if there is one."""

    def __init__(self, config: Mapping[str, Any], network: Any, source: ProblemSource) -> None:
        if config["tail"] is None:
            raise ValueError(
                "experiment=dataset needs a data set; problems need another experiment"
            )
        check_keys(config, "fit", LayerFit)
        check_keys(config, "tail", TailFit)
        self.fit, self.tail = LayerFit(**config["fit"]), TailFit(**config["tail"])
        self.network, self.source, self.seed = network, source, config["seed"]
        self.search: TailSearch | None = None
        plan = self._plan_solver if isinstance(network, UnfoldedNetwork) else self._plan_module
        self.objective, stages = plan(config)
        self.has_work = bool(stages)
        self.options = trainer_options(config, sum(stage.steps for stage in stages) or 1)
        self.task = TrainingModule(
            network,
            self.objective,
            *optimization(config, self.options, self.fit.learning_rate),
            inherit=self.fit.inherit and config["init"] is None,
        )
        self.task.stages = stages
        self.data = Drawn(self._draw, self._held_out, source.prepare, self.seed)

    def _plan_solver(self, config: Mapping[str, Any]) -> tuple[ProblemObjective, list[Stage]]:
        network, tail = self.network, self.tail
        if network.tail is not None and tail.grid:
            self.search = TailSearch(network, tail.grid, tail.layers)
        learner = self.source.learner(network)
        if config["init"] is None and isinstance(learner, AdaptiveNetwork):
            # This run does not train its covariance layers, which should not be left blank.
            network.covariance = load_pretrained("default").train().covariance
        whole = Stage(0, len(learner.layers) + (0 if learner.tail is None else tail.layers), 0)
        loss, over = loss_of(config), config["loss"]["over"]
        objective = SolverObjective(loss, over, learner is not network, whole)
        return objective, plan_stages(learner, self.fit, tail)

    def _plan_module(self, config: Mapping[str, Any]) -> tuple[ProblemObjective, list[Stage]]:
        objective, fit = ProblemObjective(loss_of(config), config["loss"]["over"]), self.fit
        self.source.prepare()
        with torch.no_grad(), evaluating(self.network):
            depth = objective.depth(self.network, self._draw(0))
        stages = [*layer_stages(depth, fit.stage_steps, fit.window)]
        stages.append(Stage(0, depth - 1, fit.joint_steps))
        return objective, [stage for stage in stages if stage.steps]

    def _draw(self, number: int) -> Problems:
        indices = range(number * self.fit.batch, (number + 1) * self.fit.batch)
        return Problems(
            map(self.source.draw, map(partial(Stream.TRAINING.rng, self.seed), indices))
        )

    def _held_out(self) -> Iterator[Problems]:
        return (Problems([x]) for x in self.source.held_out(Stream.HELD_OUT.rng(self.seed)))

    def finish(self, session: Session) -> dict[str, Any]:
        """The schedule, and the median error on held-out problems after each layer."""
        trainer = session.trainer
        self.network.to(trainer.strategy.root_device)
        if self.search is not None:
            self._search_tail(trainer, self.search)
            session.save()
        if not trainer.is_global_zero:
            return {}
        with torch.no_grad(), evaluating(self.network):
            rows = [
                [x.sqrt().item() for x in self.objective.errors_by_layer(self.network, *batch.all)]
                for batch in self._held_out()
            ]
        errors = torch.tensor(rows).median(0).values.tolist() if rows else []
        for logger in trainer.loggers:
            for layer, error in enumerate(errors):
                logger.log_metrics({"held_out_error_by_layer": error}, layer)
            logger.finalize("success")
        if errors:
            say("Held-out error by layer: " + " ".join(f"{error:.1e}" for error in errors))
        schedule = self.network.schedule() if isinstance(self.network, UnfoldedNetwork) else {}
        return {"held_out_problems": len(rows), "held_out_error": errors, "schedule": schedule}

    def _search_tail(self, trainer: Trainer, search: TailSearch) -> None:
        """By the error of the low-rank part, whatever loss the layers were trained on."""
        say(f"Searching {len(search.points)} settings of the tail")
        own = range(trainer.global_rank, self.tail.problems, trainer.world_size)
        problems = (self.source.draw(Stream.SEARCH.rng(self.seed, index)) for index in own)
        loss = self.objective.loss
        losses = search.losses(
            problems, loss if isinstance(loss, Loss) else Loss("log", "last", 1e-12)
        )
        totals = trainer.strategy.reduce(losses.to(trainer.strategy.root_device), reduce_op="sum")
        search.choose(int(totals.argmin()))
