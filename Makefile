PYTHON ?= python3
DEVICE ?= cuda
BIN := .venv/bin
UPSTREAM := .venv-upstream
BUILD_INPUTS := pyproject.toml constraints.txt CMakeLists.txt $(wildcard csrc/*.h csrc/*/*)

.PHONY: install demo test test-slow test-upstream gpu lint format

install: .venv/installed

.venv/installed: $(BUILD_INPUTS)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/dau-seg --version
	touch $@

demo: install
	$(BIN)/dau-seg demo

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-slow: install
	$(BIN)/pytest -m slow

# mmengine 0.10.7 cannot open its own checkpoints under torch's default since 2.6.
test-upstream: $(UPSTREAM)/installed
	OMP_NUM_THREADS=1 TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD=1 $(UPSTREAM)/bin/pytest \
		--numprocesses auto --maxprocesses 4 --dist loadfile --ignore tests/native --ignore tests/ops

# mmcv 2.1.0 has no wheel for this torch. No test needs its operators to be fast.
$(UPSTREAM)/mmcv:
	$(PYTHON) -m venv $(UPSTREAM)
	$(UPSTREAM)/bin/pip install --quiet --constraint constraints.txt torch ninja wheel
	$(UPSTREAM)/bin/pip install --quiet 'setuptools<80'
	PATH="$(CURDIR)/$(UPSTREAM)/bin:$$PATH" CFLAGS='-O0 -g0' CXXFLAGS='-O0 -g0' \
		$(UPSTREAM)/bin/pip install --quiet --no-build-isolation \
		mmcv==2.1.0 mmengine==0.10.7 mmsegmentation==1.2.2 ftfy regex
	touch $@

$(UPSTREAM)/installed: $(UPSTREAM)/mmcv $(BUILD_INPUTS)
	$(UPSTREAM)/bin/pip install --quiet --constraint constraints.txt av defusedxml imagecodecs jinja2 \
		pycocotools rasterio safetensors tifffile transformers onnx onnxruntime hypothesis nanobind pytest pytest-xdist
	$(UPSTREAM)/bin/pip install --quiet --no-deps --editable .
	touch $@

# Installs nothing from a registry. Without a .venv it takes the machine's own Python and torch.
gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) benchmarks/gpu.py $(STAGES) --device=$(DEVICE)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: install
	$(BIN)/ruff check --fix --select I .
	$(BIN)/ruff format .
