#include <link.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#include "comm/redirect.h"

typedef struct dl_phdr_info Object;

/* NOLINTBEGIN(performance-no-int-to-ptr): the loader describes an object by addresses */

static const ElfW(Phdr) * SegmentAt(const Object *object, ElfW(Word) type, ElfW(Addr) address)
{
  for (const ElfW(Phdr) *segment = object->dlpi_phdr; segment < object->dlpi_phdr + object->dlpi_phnum; segment++)
    if (segment->p_type == type && address - (object->dlpi_addr + segment->p_vaddr) < segment->p_memsz) return segment;
  return NULL;
}

static ElfW(Addr) DynamicValue(const Object *object, ElfW(Sxword) tag)
{
  for (const ElfW(Phdr) *segment = object->dlpi_phdr; segment < object->dlpi_phdr + object->dlpi_phnum; segment++) {
    if (segment->p_type != PT_DYNAMIC) continue;
    for (const ElfW(Dyn) *entry = (const void *)(object->dlpi_addr + segment->p_vaddr); entry->d_tag != DT_NULL; entry++)
      if (entry->d_tag == tag) return entry->d_un.d_val;
  }
  return 0;
}

/* Some loaders have added the object's base already. */
static const void *DynamicTable(const Object *object, ElfW(Sxword) tag)
{
  const ElfW(Addr) address = DynamicValue(object, tag);

  return (const void *)(address && address < object->dlpi_addr ? object->dlpi_addr + address : address);
}

/* The loader makes the whole pages of the RELRO segment read-only. */
static void Overwrite(const Object *object, ElfW(Addr) slot, void (*function)(void))
{
  const ElfW(Addr) size = (ElfW(Addr))sysconf(_SC_PAGESIZE), page = slot / size * size;
  const bool sealed = SegmentAt(object, PT_GNU_RELRO, page + size - 1);

  if (mprotect((void *)page, size, PROT_READ | PROT_WRITE)) return;
  *(void (**)(void))slot = function;
  if (sealed) mprotect((void *)page, size, PROT_READ);
}

static void RedirectTable(const Object *object, const ElfW(Rela) table[], size_t bytes, const RPipeRedirection list[])
{
  const ElfW(Sym) *symbols = DynamicTable(object, DT_SYMTAB);
  const char *names        = DynamicTable(object, DT_STRTAB);

  for (size_t i = 0; table && i < bytes / sizeof *table; i++) {
    const ElfW(Sym) *symbol = &symbols[ELF64_R_SYM(table[i].r_info)];
    const ElfW(Addr) slot   = object->dlpi_addr + table[i].r_offset;

    if (!symbol->st_name || symbol->st_shndx != SHN_UNDEF || table[i].r_addend) continue;
    for (const RPipeRedirection *wanted = list; wanted->name; wanted++)
      if (!strcmp(names + symbol->st_name, wanted->name) && (SegmentAt(object, PT_LOAD, slot)->p_flags & (PF_W | PF_X)) == PF_W)
        Overwrite(object, slot, wanted->replacement);
  }
}

/* NOLINTEND(performance-no-int-to-ptr) */

static int RedirectObject(Object *object, size_t size, void *list)
{
  (void)size;
  if (sizeof(void *) != 8 || SegmentAt(object, PT_LOAD, (ElfW(Addr))RedirectObject)) return 0;
  RedirectTable(object, DynamicTable(object, DT_RELA), DynamicValue(object, DT_RELASZ), list);
  if (DynamicValue(object, DT_PLTREL) == DT_RELA)
    RedirectTable(object, DynamicTable(object, DT_JMPREL), DynamicValue(object, DT_PLTRELSZ), list);
  return 0;
}

void RPipeRedirect(const RPipeRedirection list[])
{
  dl_iterate_phdr(RedirectObject, (void *)list);
}
