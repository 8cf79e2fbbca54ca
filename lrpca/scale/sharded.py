"""`decompose_sharded`: each process of a job brings some rows of one matrix."""

from typing import Any

import torch
import torch.distributed as dist

from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.inputs import read_input
from lrpca.core.data.kinds import Kind
from lrpca.core.driver.loop import Progress
from lrpca.core.precision import full_precision
from lrpca.core.prediction import Prediction
from lrpca.core.result import Result
from lrpca.kernels import Pair
from lrpca.scale.driver import Method, fit_shard
from lrpca.scale.predicted import ShardFit, ShardPredictor
from lrpca.scale.shard import Shard
from lrpca.scale.team import Team


def decompose_sharded(
    rows: Any,
    rank: int | None = None,
    *,
    method: Method = "lrpca",
    mask: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str | torch.device | None = None,
    progress: Progress | None = None,
    group: "dist.ProcessGroup | None" = None,
) -> Result:
    """`decompose` for a matrix whose rows are spread over processes, all of which must call this.

    The result's `left`, `low_rank`, `sparse` and so on are for this process's rows. Its `right`,
    `rank` and `status` are the same in every process.

    Args:
        rows: This process's rows: a dense matrix with the same columns as the others'.
        method: "lrpca", or a checkpoint of that architecture from `load_pretrained`.
        mask: True where an entry of `rows` is observed.
        group: The processes. By default, all that `init_process_group` joined.

    The other arguments are those of `decompose`.
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError(
            "there is no process group; call torch.distributed.init_process_group() under "
            "torchrun, or use lrpca.decompose in a single process"
        )

    def read() -> tuple[DenseObservations, Kind]:
        source = read_input(rows, mask, device)
        data = source.matrix(0)
        if source.batched or not isinstance(data, DenseObservations) or isinstance(data, Embedding):
            raise TypeError("a shard must be one dense matrix of real numbers, with NaN for gaps")
        return data, source.kind

    team = Team(dist.group.WORLD if group is None else group)
    with torch.no_grad():
        data, kind = team.own(read)
    named = [x for x in team.each(lambda: kind.labels and kind.labels[1]) if x is not None]
    if not all(columns.equals(named[0]) for columns in named):
        raise ValueError("all shards must have the same columns, by name and in one order")
    shard = Shard(data.values.detach(), data.mask, None)
    with full_precision():
        fit = fit_shard(shard, team, rank, method, tol, max_iter, progress)
        whole = (
            _predicted(fit, data, team, progress)
            if isinstance(fit, ShardPredictor)
            else fit.of(data)
        )
    return Result([whole], kind, batched=False)


@torch.no_grad()
def _predicted(
    predictor: ShardPredictor, data: DenseObservations, team: Team, progress: Progress | None
) -> ShardFit:
    blocks = team.own(lambda: [found for _, _, found in predictor.blocks()])
    record, factors = predictor.finish(progress), None
    if predictor.right is not None:
        factors = Pair(torch.cat([x.factors.rows for x in blocks if x.factors]), predictor.right)
    expected, scale = torch.cat([x.expected for x in blocks]), torch.cat([x.scale for x in blocks])
    found = Prediction(expected, scale, record.noise, factors=factors)
    return ShardFit(data, found, (record,), record.noise)
