"""Write every table of the README and the manual, and their plots, from results/."""

from collections.abc import Iterator

import cifar10
import overview
import paper
import scores
import stock
import teacher
from reach import __main__ as reach
from tables import TIMINGS, record, timing_block


def blocks() -> Iterator[tuple[str, str, str]]:
    """Each one's page, name and text."""
    for name, table in scores.tables(scores.read_scores()):
        yield "results.md", name, table
    for experiment in paper.EXPERIMENT, cifar10.EXPERIMENT, stock.EXPERIMENT:
        for name, table in experiment.tables(results) if (results := experiment.results()) else ():
            yield "results.md", name, table
    yield "results.md", "reach", reach.table(reach.read_runs(reach.RESULTS))
    yield "teacher.md", "students", teacher.table(teacher.read_results())
    for path in sorted(TIMINGS.glob("*.json")):
        yield "performance.md", f"{path.stem}.py", timing_block(path.stem)
    for name, table in overview.tables():
        yield "../README.md", name, table


if __name__ == "__main__":
    for block in blocks():
        record(*block)
    overview.draw()
    paper.draw(paper.EXPERIMENT.results())
