# Targets: all, demo, test, test-stack, test-all, chaos, bench, lint, lint-fortran, format, install, dist, clean. See share/doc/install.md.

VERSION := $(shell sed -n 's/^\#define RPIPE_VERSION "\(.*\)"/\1/p' include/rpipe.h)
SONAME  := librpipe.so.0
PREFIX  ?= /usr/local
CFLAGS  ?= -O2 -g
FFLAGS  ?= -O2 -g
PYTHON  ?= python3
export RPIPE_DATA ?= ../shared

# Each stack has its own build directory, laid out like an install.
NAME  := $(if $(PETSC_DIR),petsc-$(firstword $(shell echo '$(realpath $(PETSC_DIR))/$(PETSC_ARCH)' | cksum)),default)
BUILD ?= build/$(NAME)$(if $(SANITIZE),-sanitize)

.PHONY: all programs demo test test-stack test-all chaos bench lint lint-fortran format install dist clean
.DELETE_ON_ERROR:
.SECONDARY:
MAKEFLAGS += --no-print-directory -j$(shell nproc)
all:

ifneq ($(filter-out clean dist format test-stack,$(or $(MAKECMDGOALS),all)),)
  include $(BUILD)/config.mk
endif
$(BUILD)/config.mk: config/configure
	@mkdir -p $(@D)
	@PETSC_DIR='$(PETSC_DIR)' PETSC_ARCH='$(PETSC_ARCH)' config/configure >$@.new && mv $@.new $@

LANGUAGE := -std=c11 -D_GNU_SOURCE -Iinclude -Isrc $(patsubst -I%,-isystem %,$(PETSC_CFLAGS)) \
  -DRPIPE_MPIEXEC='"$(MPIEXEC)"' -DRPIPE_MPIEXEC_FLAGS='"$(MPIEXEC_FLAGS)"'
WARNINGS := -Werror=implicit-function-declaration -Werror=incompatible-pointer-types -Werror=int-conversion \
  -Wall -Wextra -Wmissing-prototypes -Wstrict-prototypes -Wshadow
CHECKS   := $(if $(SANITIZE),-fsanitize=address -fsanitize=undefined -fno-sanitize-recover=undefined)
LINK      = @mkdir -p $(@D) && echo '  LD $@' && $(MPICC) $(CHECKS) $(LDFLAGS) -o $@
CLIENT    = -L$(BUILD)/lib -Wl,-rpath,'$$ORIGIN/../lib' -lrpipe $(PETSC_LIBS) -lm

objects   = $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard $(addsuffix /*.c,$1)))
LIBRARY  := $(call objects,$(filter-out src/tools% src/binding%,$(sort $(shell find src -type d))))
MATRIXIO := $(call objects,src/tools/matrixio)
TESTS    := $(patsubst tests/programs/%.c,$(BUILD)/tests/%,$(wildcard tests/programs/*.c))
PLAIN    := $(patsubst tests/unchanged/%.c,$(BUILD)/tests/%,$(wildcard tests/unchanged/*.c))
EXAMPLES := $(patsubst share/examples/%.c,$(BUILD)/examples/%,$(wildcard share/examples/*.c))
C_FILES  := $(shell find include src tests share -name '*.[ch]')
PACKAGE  := lib/python3/site-packages/rpipe
PY_FILES := $(addprefix $(BUILD)/$(PACKAGE)/,__init__.py py.typed)

# config/configure sets FORTRAN_FLAGS if PETSc's Fortran compiler can build the module.
ifdef FORTRAN_FLAGS
  FORTRAN  := $(BUILD)/lib/librpipef.a
  EXAMPLES += $(patsubst share/examples/%.F90,$(BUILD)/examples/%,$(wildcard share/examples/*.F90))
endif

all: $(BUILD)/lib/librpipe.so $(BUILD)/bin/rpipe-run $(BUILD)/bin/rpipe-solve $(PY_FILES) $(FORTRAN)
programs: all $(TESTS) $(PLAIN) $(EXAMPLES) $(BUILD)/bench/rpipe-bench $(BUILD)/bench/rpipe-steps

$(BUILD)/obj/%.o: %.c $(BUILD)/config.mk
	@mkdir -p $(@D) && echo '  CC $<'
	@$(MPICC) $(LANGUAGE) $(WARNINGS) $(CHECKS) -fPIC $(if $(filter src/%,$<),-fvisibility=hidden) -fopenmp-simd -ffp-contract=fast -MMD -MP $(CFLAGS) -c $< -o $@
-include $(patsubst %.c,$(BUILD)/obj/%.d,$(filter %.c,$(C_FILES)))

# It stays loaded after PetscFinalize(), since MPI_Finalize() and exit() call back into it.
$(BUILD)/lib/librpipe.so: $(LIBRARY) config/exports.map
	$(LINK).$(VERSION) -shared -Wl,-z,nodelete,-soname,$(SONAME),--version-script=config/exports.map $(LIBRARY) $(PETSC_LIBS) -lz -lm -ldl -lrt
	@ln -sf $(@F).$(VERSION) $(@D)/$(SONAME) && ln -sf $(SONAME) $@

$(BUILD)/bin/rpipe-run: $(call objects,src/tools/run src/tools/run/*) $(BUILD)/obj/src/redundancy/checksum.o
	$(LINK) -Wl,--as-needed $^

$(BUILD)/bin/rpipe-solve: $(call objects,src/tools/solve) $(MATRIXIO) $(BUILD)/lib/librpipe.so
	$(LINK) $(filter %.o,$^) $(CLIENT) -lz

$(BUILD)/bench/rpipe-bench: $(BUILD)/obj/share/bench/solvers.o $(BUILD)/obj/share/bench/delay.o
$(BUILD)/bench/rpipe-steps: $(BUILD)/obj/share/bench/steps.o
$(BUILD)/bench/rpipe-bench $(BUILD)/bench/rpipe-steps: $(MATRIXIO) $(BUILD)/lib/librpipe.so
	$(LINK) $(filter %.o,$^) $(CLIENT) -lz -ldl -rdynamic

$(BUILD)/examples/%: $(BUILD)/obj/share/examples/%.o $(BUILD)/lib/librpipe.so
	$(LINK) $< $(CLIENT)

$(BUILD)/$(PACKAGE)/%: src/binding/python/rpipe/%
	@install -D -m 644 $< $@

# Compilers differ in how a module's directory is named, but all write it where they run.
$(BUILD)/lib/librpipef.a: src/binding/fortran/rpipe.F90 $(call objects,src/binding/fortran)
	@mkdir -p $(@D) $(BUILD)/include && echo '  FC $<'
	@cd $(BUILD)/include && $(MPIFC) $(PETSC_CFLAGS) $(FORTRAN_FLAGS) -fPIC $(FFLAGS) -c '$(abspath $<)' -o ../obj/rpipe.o
	@$(AR) rcs $@ $(BUILD)/obj/rpipe.o $(filter %.o,$^)

$(BUILD)/examples/%: share/examples/%.F90 $(FORTRAN) $(BUILD)/lib/librpipe.so
	@mkdir -p $(@D) && echo '  FC $<'
	@$(MPIFC) -I$(BUILD)/include $(PETSC_CFLAGS) $(FORTRAN_FLAGS) $(CHECKS) $(FFLAGS) $(LDFLAGS) $< -o $@ $(FORTRAN) $(CLIENT)

# Test programs hold the library's objects, so that they can reach its internals, and intercept a function F by defining __wrap_F.
$(BUILD)/tests/%: $(BUILD)/obj/tests/programs/%.o $(call objects,tests/support) $(LIBRARY) $(MATRIXIO)
	$(LINK) -rdynamic $^ $$(nm $< | sed -n 's/.* T __wrap_/-Wl,--wrap=/p') $(PETSC_LIBS) -lz -lm -ldl -lrt

# These are not linked with RPipe at all.
$(PLAIN): $(BUILD)/tests/%: $(BUILD)/obj/tests/unchanged/%.o
	$(LINK) $< $(PETSC_LIBS) -lm

export RPIPE_BUILD := $(abspath $(BUILD))
export MATRIX

demo: all
	@config/demo

test: programs
	@$(PYTHON) tests/run.py $(ONLY)

STACK_debug  := config/ulfm-stack --debug
STACK_newest := config/newest-stack
test-stack:
	@$(or $(STACK_$(STACK)),$(error STACK is "$(STACK)"; it must be debug or newest)) make test ONLY='$(ONLY)'

test-all:
	@tests/all

# MODE=x runs tests/chaos_x.py, and MODE=x-y gives it --mode x-y. Any other mode is one of tests/chaos.py.
CAMPAIGN := $(or $(wildcard tests/chaos_$(firstword $(subst -, ,$(MODE))).py),tests/chaos.py)
chaos: programs
	@$(PYTHON) $(CAMPAIGN) $(if $(RUNS),--runs $(RUNS)) $(if $(SEED),--seed $(SEED)) $(if $(CLUSTERS),--clusters $(CLUSTERS)) \
	  $(if $(MODE),$(if $(filter tests/chaos_$(MODE).py,$(CAMPAIGN)),,--mode $(MODE)))

bench: programs
	@$(PYTHON) share/bench/bench.py $(ONLY)

lint: $(patsubst %.c,$(BUILD)/lint/%.ok,$(filter %.c,$(C_FILES)))
	clang-format --dry-run --Werror $(C_FILES)
	shellcheck -x config/*.sh $$(grep -rlIm1 '^#!/usr/bin/env bash' .ci config share tests)
	flake8 share tests src/binding
	mypy --strict --ignore-missing-imports --cache-dir $(BUILD)/lint/mypy share src/binding/python/rpipe

# It needs a PETSc with Fortran, which the default stack's is not, and gfortran.
lint-fortran:
	@$(if $(FORTRAN),mkdir -p $(BUILD)/lint,$(error the PETSc in $(PETSC_ROOT) has no Fortran modules; set PETSC_DIR))
	$(MPIFC) $(PETSC_CFLAGS) $(FORTRAN_FLAGS) -J$(BUILD)/lint -std=f2018 -Wall -Wextra -Werror -fsyntax-only \
	  src/binding/fortran/*.F90 share/examples/*.F90

$(BUILD)/lint/%.ok: %.c $(filter %.h,$(C_FILES)) .clang-tidy
	@mkdir -p $(@D) && echo '  LINT $<'
	@$(if $(filter tests/%,$<),true,$(MPICC) $(LANGUAGE) $(WARNINGS) -Werror -fopenmp-simd -O2 -c $< -o /dev/null)
	@clang-tidy --quiet $< -- $(LANGUAGE) -fopenmp-simd >$@.log 2>&1 || { cat $@.log; false; }
	@mv $@.log $@

format:
	@clang-format -i $(C_FILES)

TARGET = $(DESTDIR)$(abspath $(PREFIX))
install: all
	install -D -t '$(TARGET)/bin' $(BUILD)/bin/rpipe-run $(BUILD)/bin/rpipe-solve
	install -D -t '$(TARGET)/lib' $(BUILD)/lib/librpipe.so.$(VERSION)
	ln -sf librpipe.so.$(VERSION) '$(TARGET)/lib/$(SONAME)'
	ln -sf $(SONAME) '$(TARGET)/lib/librpipe.so'
	install -D -m 644 -t '$(TARGET)/include' include/rpipe.h
	install -D -m 644 -t '$(TARGET)/$(PACKAGE)' $(PY_FILES)
ifdef FORTRAN
	install -m 644 -t '$(TARGET)/lib' $(FORTRAN)
	install -m 644 -t '$(TARGET)/include' $(BUILD)/include/rpipe.mod
endif
	install -D -m 644 -t '$(TARGET)/share/rpipe/doc' LICENSE share/doc/*
	install -D -m 644 -t '$(TARGET)/share/rpipe/examples' $(wildcard share/examples/*.* share/examples/makefile)
	install -d '$(TARGET)/lib/pkgconfig'
	sed -e 's|@PREFIX@|$(abspath $(PREFIX))|' -e 's|@FORTRAN_LIBS@|$(if $(FORTRAN),-lrpipef)|' \
	  $(foreach name,VERSION MPICC MPIFC FORTRAN_FLAGS MPIEXEC PETSC_HOME PETSC_CFLAGS PETSC_LIBS,-e 's|@$(name)@|$($(name))|') \
	  config/rpipe.pc.in >'$(TARGET)/lib/pkgconfig/rpipe.pc'

DIST ?= rpipe-$(VERSION).tar.gz
dist:
	tar -czf '$(DIST)' --transform 's|^|rpipe-$(VERSION)/|' --exclude __pycache__ --owner 0 --group 0 --sort name \
	  LICENSE README.md makefile config include share src tests .ci .clang-format .clang-tidy .flake8 .gitignore

clean:
	rm -rf build
