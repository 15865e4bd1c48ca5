# Builds the examples against an installed RPipe:  PKG_CONFIG_PATH=PREFIX/lib/pkgconfig make

CC     := $(shell pkg-config --variable=ccompiler rpipe)
CFLAGS ?= -O2
ifeq ($(CC),)
  $(error pkg-config does not find rpipe; add PREFIX/lib/pkgconfig to PKG_CONFIG_PATH)
endif

PROGRAMS := onesolve timestep

.PHONY: all clean
all: $(PROGRAMS)

$(PROGRAMS): %: %.c laplacian.h
	$(CC) $(CFLAGS) $(shell pkg-config --cflags rpipe) $< -o $@ $(shell pkg-config --libs rpipe)

clean:
	rm -f $(PROGRAMS)
