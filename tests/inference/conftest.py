import pytest


@pytest.fixture
def variant(run, tmp_path):
    """The tiny run's config with more lines, for its checkpoint."""

    def write(*lines, step=None):
        if step:
            lines += (f"test_dataloader['dataset']['pipeline'].insert(1, {step})",)
        (path := tmp_path / "variant.py").write_text(
            "\n".join([(run / "config.py").read_text(), *lines])
        )
        return str(path)

    return write
