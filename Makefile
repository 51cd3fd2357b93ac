PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check install --quiet --quiet

# The folders map onto one package, which tools only follow through a strict editable install.
# That install lists the files one by one, so it is redone whenever the list changes.
SOURCES := $(shell find proxy store adapters -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
INSTALLED := $(VENV)/.installed-$(SOURCES)
TOOLS := $(VENV)/.tools

RECIPES := crewai agno strands
PIN_crewai := crewai==1.15.44
PIN_agno := agno==3.1.10
PIN_strands := strands-agents==1.70.0

AGENTS := @anthropic-ai/claude-code@2.1.358 @openai/codex@0.177.3
AGENT_SDK := claude-agent-sdk==0.2.205

.PHONY: demo test lint fuzz kills conformance old-client recipes agents bench dist-check pins clean

demo: $(INSTALLED)  ## Watch an agent get restored, forked and killed while it pays once
	@$(BIN)/python examples/laptop_demo.py

# The tests start hundreds of processes, each of which would otherwise compile the source again.
test: export PYTHONDONTWRITEBYTECODE =
test: $(INSTALLED) $(TOOLS)  ## Run the tests
	$(BIN)/python -m pytest -n 3 --dist loadfile $(ARGS)

lint: $(INSTALLED) $(TOOLS)  ## ruff, strict mypy and the import contracts
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p onceward
	$(BIN)/lint-imports

fuzz: $(INSTALLED) $(TOOLS)  ## Long runs of the state machines, which SEED varies, of the laws and of conversations
	ONCEWARD_FUZZ_EXAMPLES=5000 $(BIN)/python -m pytest tests/model/test_state_machine*.py \
		tests/sharing/test_state_machine.py --timeout 0 --hypothesis-seed $(or $(SEED),1)
	ONCEWARD_LAWS=1500 $(BIN)/python -m pytest -n 2 tests/laws --timeout 0
	ONCEWARD_QUEUED=1000 $(BIN)/python -m pytest -s tests/queue/test_races.py --timeout 0
	ONCEWARD_CONVERSATIONS=40 $(BIN)/python -m pytest -n 2 tests/adapters/test_conversations.py

kills: $(INSTALLED) $(TOOLS)  ## A thousand real SIGKILLs at random moments
	$(BIN)/python -m tests.fleet.kills --kills 1000
	ONCEWARD_KILLS=1000 $(BIN)/python -m pytest tests/sharing/test_races.py --timeout 0

conformance: $(INSTALLED) $(TOOLS)  ## The official MCP suite, directly and through the gateway; needs npx
	$(BIN)/python -m tests.conformance

old-client: $(INSTALLED) $(TOOLS) build/sdk-1/.installed  ## Time out on the gateway with version 1 of the MCP SDK
	build/sdk-1/bin/python tests/conformance/old_client.py $(BIN)/python

recipes: $(RECIPES:%=recipe-%)  ## The manual's recipes on the real CrewAI, Agno and Strands

recipe-%: build/recipes/%/.installed-$(SOURCES)
	build/recipes/$*/bin/python -m pytest tests/recipes/on_$*.py $(ARGS)

agents: $(INSTALLED) $(TOOLS) build/agents/.installed  ## The hooks in the real Claude Code and Codex; needs npm
	$(BIN)/python -m pytest -n 2 tests/agents/on_agents.py tests/agents/on_sdk.py $(ARGS)

bench: $(INSTALLED) $(TOOLS) $(VENV)/.peers  ## Time the checker, and calls beside other libraries
	$(BIN)/python -m benchmarks.checker
	$(BIN)/python -m benchmarks.calls
	$(BIN)/python -m benchmarks.sharing
	$(BIN)/python -m benchmarks.queue
	$(BIN)/python -m benchmarks.plans
	$(BIN)/python -m benchmarks.long_lives
	$(BIN)/python -m benchmarks.conversations
	$(BIN)/python -m benchmarks.hooks

dist-check: $(INSTALLED) $(TOOLS)  ## Install from a wheel and from git; test the newest Python and every floor
	$(BIN)/python -m tests.distribution $(ARGS)

pins:  ## Resolve requirements.txt afresh from pyproject.toml
	rm -rf build/pins && $(PYTHON) -m venv build/pins
	build/pins/bin/python -m pip install --quiet --upgrade pip
	build/pins/bin/python -m pip install --quiet '.[all]' --group dev --group peers
	build/pins/bin/python -m pip freeze --all --exclude onceward --exclude pip > requirements.txt

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.created: requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "onceward needs Python 3.11 or later; set PYTHON=")'
	@echo 'Setting up $(VENV); this happens once.'
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade 'pip>=25.1'
	@touch $@

$(INSTALLED): $(VENV)/.created pyproject.toml
	$(PIP) -c requirements.txt -e . -C editable_mode=strict
	@rm -f $(VENV)/.installed-* && touch $@

$(TOOLS): $(VENV)/.created pyproject.toml
	$(PIP) -c requirements.txt -e '.[all]' -C editable_mode=strict --group dev
	@touch $@

# It has the same name as the version 2 that the gateway needs, so it gets an environment of its own.
build/sdk-1/.installed:
	$(PYTHON) -m venv build/sdk-1
	build/sdk-1/bin/python -m pip --disable-pip-version-check install --quiet --quiet 'mcp==1.30.0'
	@touch $@

# Each is hundreds of megabytes, so only `make agents` fetches them. The SDK's own needs are ours too.
build/agents/.installed: Makefile $(VENV)/.created
	npm install --silent --ignore-scripts --prefix build/agents $(AGENTS)
	$(PIP) --no-deps --upgrade --target build/agents/sdk '$(AGENT_SDK)'
	@touch $@

# CrewAI and Strands cannot be installed beside our extras. CrewAI also pins an older aiosqlite than
# ours, so onceward comes in a step of its own, which replaces it.
.PRECIOUS: build/recipes/%/.installed-$(SOURCES)
build/recipes/%/.installed-$(SOURCES): pyproject.toml Makefile
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --quiet 'pip>=25.1' '$(PIN_$*)' pytest pytest-asyncio pytest-timeout
	$(@D)/bin/python -m pip install --quiet --quiet --no-warn-conflicts -e . -C editable_mode=strict
	@rm -f $(@D)/.installed-* && touch $@

$(VENV)/.peers: $(VENV)/.created pyproject.toml
	$(PIP) -c requirements.txt --group peers
	@touch $@
