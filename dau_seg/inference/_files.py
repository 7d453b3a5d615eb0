"""``dau-seg predict``: predicting for files and folders."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch.distributed import is_torchelastic_launched

from .._console import say
from .._device import Device
from ..errors import InputError, disk_faults_explained
from ..io import check_choice, digest
from ._jobs import Planner, content_digests, find_sources
from ._output_folder import OutputFolder
from ._results import Results
from ._segmenter import Segmenter


@disk_faults_explained()
def predict_files(
    checkpoint: str | Path,
    images: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    config: str | None = None,
    scale: str | float = "auto",
    tta: bool = False,
    precision: str = "float32",
    probabilities: bool = False,
    polygons: str | None = None,
    overwrite: bool = False,
    device: Device = None,
    batch_size: int | None = None,
) -> list[Path]:
    """Write masks, overlays and the class list for images and folders, as ``dau-seg predict`` does.

    Subfolders are mirrored, and ``uncertainty.csv`` lists the images, the least certain first. A
    video gets a folder of masks and an overlay video. Images that an earlier call
    has done are skipped, and under torchrun each process takes its share. A bad file is
    reported, and raises after the others.

    Args:
        checkpoint, config, scale, tta, precision, device, batch_size: As for :class:`Segmenter`.
        probabilities: Also write ``[classes, H, W]`` float16 arrays.
        polygons: ``"labelme"`` or ``"coco"``, to correct the result in an annotation tool.
        overwrite: Replace whatever is in the way of these images' results. No other is touched.

    Returns:
        The paths of this process's masks.
    """
    check_choice("polygons", polygons or "labelme", ("labelme", "coco"))
    out, sources = Path(out), [images] if isinstance(images, str | Path) else images
    found = find_sources(list(map(Path, sources)), out)
    rank, ranks = 0, 1
    if is_torchelastic_launched():  # a cluster may set RANK and WORLD_SIZE for a lone process too
        rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    segmenter = Segmenter(
        checkpoint,
        config=config,
        device=device,
        scale=scale,
        tta=tta,
        precision=precision,
        batch_size=batch_size,
    )
    kinds = ["mask", "overlay"]
    if probabilities:
        kinds.append("probabilities")
    if polygons:
        kinds.append(polygons)
    model, skipped = segmenter.identity(), set[Path]()
    settings = digest((model, scale, tta))

    def skip(path: Path, error: InputError) -> None:
        say(f"error: {error}", error=True)
        skipped.add(path)

    planner = Planner(out, kinds, segmenter.reader, settings, content_digests(list(found), out))
    jobs = planner.jobs(found, skip if rank == 0 else lambda *_: None)
    folder, rank_jobs = OutputFolder(out, digest(model), rank), jobs[rank::ranks]
    if ranks > 1:
        say(f"Process {rank} of {ranks} takes its share, {len(rank_jobs)} of {len(jobs)} images.")
    with folder.claimed(jobs, segmenter.classes, overwrite):
        (results := Results(segmenter, folder)).write_classes()
        if len(pending := [job for job in rank_jobs if not results.is_done(job)]) < len(rank_jobs):
            say(f"{len(rank_jobs) - len(pending)} of {len(rank_jobs)} images are done already.")
        results.predict(pending, skip)
        results.write_lists(jobs)
    if skipped:
        raise InputError(
            f"{len(skipped)} of {len(found)} files were skipped; the rest are in {out}."
        )
    return [part.targets["mask"] for job in rank_jobs for part in results.parts_of(job)]


def predict(checkpoint: str | Path, image: Any, *, config: str | None = None) -> Any:
    """``Segmenter(checkpoint, config=config)(image)``. For many calls, keep the Segmenter."""
    return Segmenter(checkpoint, config=config)(image)
