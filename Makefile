PYTHON ?= python3
PIP = -m pip install --quiet --disable-pip-version-check
PYTEST = .venv-test/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow

demo: .venv-demo/ready
	.venv-demo/bin/dnmf demo

test: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports
	.venv-test/bin/python -m compileall -q dnmf
	$(PYTEST) -m "not slow"

test-slow: .venv-test/ready
	$(PYTEST) -m slow

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) -e .
	touch $@

.venv-test/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) -e ".[test]"
	touch $@
