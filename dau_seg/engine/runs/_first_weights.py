"""Loads the weights that a new run starts from, and fits DAU layers to dense ones."""

from collections.abc import Iterator

from mmengine.dist import broadcast
from mmengine.runner import Runner
from torch import Tensor

from ..._distributed import on_first_rank
from ..._entries import evenly
from ..._random import generators_kept, seed_generators
from ..conversion import convert_at_start
from ..weights import LoadTracker, StartingWeights
from ._state import RunState


def load_first_weights(
    runner: Runner, state: RunState, start: StartingWeights, tracker: LoadTracker
) -> None:
    network, loader = state.network, runner.train_dataloader

    def training_images(count: int) -> Iterator[Tensor]:
        for index in evenly(range(len(loader.dataset)), count):
            batch = loader.collate_fn([loader.dataset[index]])
            yield network.data_preprocessor(batch, True)["inputs"]

    start.finish(tracker, state.data.classes, runner.call_hook)
    state.pruned = dict(start.checkpoints[-1].content.get("pruned", {}))
    if not tracker.dense:
        return

    def convert() -> None:
        with generators_kept():
            seed_generators("calibration", 0)  # so that every seed can start from one fit
            origin = f"{state.provenance.recipe} {state.provenance.train_data}"
            kept_in = state.folder / "converted.pth"
            convert_at_start(network, tracker, training_images, kept_in, origin)

    on_first_rank(convert)
    for tensor in *network.parameters(), *network.buffers():
        broadcast(tensor.data)
