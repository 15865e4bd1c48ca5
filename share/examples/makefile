# Builds the examples against an installed RPipe:  PKG_CONFIG_PATH=PREFIX/lib/pkgconfig make

CC     := $(shell pkg-config --variable=ccompiler rpipe)
CFLAGS ?= -O2
ifeq ($(CC),)
  $(error pkg-config does not find rpipe; add PREFIX/lib/pkgconfig to PKG_CONFIG_PATH)
endif

FC       := $(shell pkg-config --variable=fcompiler rpipe)
FFLAGS   := $(shell pkg-config --variable=fflags rpipe)
PROGRAMS := heat onesolve timestep

.PHONY: all clean
all: $(PROGRAMS) $(if $(FFLAGS),fortran_heat)

fortran_heat: fortran_heat.F90
	$(FC) -O2 $(FFLAGS) $(shell pkg-config --cflags rpipe) $< -o $@ $(shell pkg-config --libs rpipe)

$(PROGRAMS): %: %.c laplacian.h
	$(CC) $(CFLAGS) $(shell pkg-config --cflags rpipe) $< -o $@ $(shell pkg-config --libs rpipe)

clean:
	rm -f $(PROGRAMS) fortran_heat
