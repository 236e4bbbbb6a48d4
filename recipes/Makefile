# Run each recipe of docs/libraries.md: all of them with `make`, or one with `make tianshou`.
# The libraries pin versions that clash, so each gets a virtual environment of its own. These fall
# back on the project's, which spares a copy of torch for each.
BASE ?= ../.venv

RECIPES := stable_baselines tensorboard optuna cleanrl torchrl tianshou rllib offline
PACKAGES.tensorboard := tensorboard==2.22.0
PACKAGES.optuna := optuna==5.1.0
PACKAGES.torchrl := torchrl==0.15.0
PACKAGES.tianshou := tianshou==2.1.0
PACKAGES.rllib := "ray[rllib]==2.61.0"
PACKAGES.offline := "minari[create,hdf5]==0.5.4" d3rlpy==2.8.0

SITE := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'

.PHONY: all $(RECIPES)
all: $(RECIPES)

$(RECIPES): %: .venv/%/.installed
	.venv/$*/bin/python run.py $*

.venv/%/.installed: Makefile | $(BASE)/bin/diaggym
	$(BASE)/bin/python -m venv --without-pip .venv/$*
	echo "import site; site.addsitedir('$$($(BASE)/bin/python $(SITE))')" \
		> "$$(.venv/$*/bin/python $(SITE))/project.pth"
	$(if $(PACKAGES.$*),.venv/$*/bin/python -m pip install --quiet --no-compile \
		--no-warn-conflicts $(shell grep '^torch==' ../constraints.txt) $(PACKAGES.$*))
	touch $@

$(BASE)/bin/diaggym:
	$(MAKE) -C .. setup
