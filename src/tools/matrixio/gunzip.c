/*
  The bytes of a file, unpacked if it is gzip. Not gzread(), whose releases differ in whether they report a missing end: here a
  file is whole only if inflate() has seen the end of its last member.
*/
#include <errno.h>
#include "tools/matrixio/reader.h"

enum {
  GZIP_WINDOW_BITS = 16 + MAX_WBITS,
  MAGIC_BYTES      = 2
};

/* Reads on if fewer bytes than wanted are at hand. Returns whether there are so many then. */
static bool Refill(Gunzip *gunzip, size_t wanted)
{
  z_stream *stream = &gunzip->stream;

  if (stream->avail_in >= wanted) return true;
  if (stream->avail_in) memmove(gunzip->packed, stream->next_in, stream->avail_in);
  stream->next_in = gunzip->packed;
  stream->avail_in += (uInt)fread(gunzip->packed + stream->avail_in, 1, sizeof gunzip->packed - stream->avail_in, gunzip->file);
  if (ferror(gunzip->file)) gunzip->error = errno;
  return stream->avail_in >= wanted;
}

static bool MemberFollows(Gunzip *gunzip)
{
  return Refill(gunzip, MAGIC_BYTES) && !memcmp(gunzip->stream.next_in, "\x1F\x8B", MAGIC_BYTES);
}

bool GunzipOpen(Gunzip *gunzip, const char path[])
{
  *gunzip = (Gunzip){.file = fopen(path, "rb")};
  if (!gunzip->file) return false;
  gunzip->isPacked = MemberFollows(gunzip);
  errno            = ENOMEM;
  return !gunzip->isPacked || inflateInit2(&gunzip->stream, GZIP_WINDOW_BITS) == Z_OK;
}

static void Copy(Gunzip *gunzip)
{
  z_stream  *stream = &gunzip->stream;
  const uInt bytes  = PetscMin(stream->avail_in, stream->avail_out);

  memcpy(stream->next_out, stream->next_in, bytes);
  stream->next_in += bytes;
  stream->next_out += bytes;
  stream->avail_in -= bytes;
  stream->avail_out -= bytes;
}

/* As gzip does, this ignores what follows the last member. */
static void Unpack(Gunzip *gunzip)
{
  const int status = inflate(&gunzip->stream, Z_NO_FLUSH);

  if (status == Z_STREAM_END && MemberFollows(gunzip)) inflateReset(&gunzip->stream);
  else if (status == Z_STREAM_END) gunzip->state = GUNZIP_ENDED;
  else if (status == Z_BUF_ERROR) gunzip->state = GUNZIP_TRUNCATED;
  else if (status != Z_OK) gunzip->state = GUNZIP_CORRUPT;
}

size_t GunzipRead(Gunzip *gunzip, void *buffer, size_t bytes)
{
  gunzip->stream.next_out  = buffer;
  gunzip->stream.avail_out = (uInt)bytes;
  while (gunzip->stream.avail_out && gunzip->state == GUNZIP_READING) {
    const bool more = Refill(gunzip, 1);

    if (gunzip->isPacked) Unpack(gunzip);
    else if (more) Copy(gunzip);
    else gunzip->state = GUNZIP_ENDED;
  }
  return bytes - gunzip->stream.avail_out;
}

bool GunzipRewind(Gunzip *gunzip)
{
  gunzip->state           = GUNZIP_READING;
  gunzip->stream.avail_in = 0;
  return !fseek(gunzip->file, 0, SEEK_SET) && (!gunzip->isPacked || inflateReset(&gunzip->stream) == Z_OK);
}

void GunzipClose(Gunzip *gunzip)
{
  if (!gunzip->file) return;
  if (gunzip->isPacked) inflateEnd(&gunzip->stream);
  fclose(gunzip->file);
  gunzip->file = NULL;
}
