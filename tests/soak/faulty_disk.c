/* Preloaded into the daemon, it makes one kind of write to the store fail or wait. See disks.py.
 *
 * A fault is a file in the folder $FAULTS, named HOW-KIND. HOW is one of:
 *   once    the next call fails, and the file is removed
 *   always  every call fails
 *   torn    the next call is carried out but reported as failed, and the file becomes once-KIND
 *   slow    calls wait until the file is removed
 * Each call that meets a fault makes the file "met".
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define SMALLEST_PAGE 4096

static char *fault(char *path, const char *how, const char *kind) {
    snprintf(path, PATH_MAX, "%s/%s-%s", getenv("FAULTS"), how, kind);
    return path;
}

static void note(void) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/met", getenv("FAULTS"));
    close(open(path, O_WRONLY | O_CREAT, 0600));
}

static int fails(const char *kind) {
    char path[PATH_MAX];
    if (!kind)
        return 0;
    while (!access(fault(path, "slow", kind), F_OK)) {
        note();
        usleep(10000);
    }
    if (unlink(fault(path, "once", kind)) && access(fault(path, "always", kind), F_OK))
        return 0;
    note();
    errno = EIO;
    return 1;
}

static int ends_with(const char *text, const char *end) {
    return strlen(text) >= strlen(end) && !strcmp(text + strlen(text) - strlen(end), end);
}

/* The kind of a call, by whether its file is the store, a compact copy or the state folder. */
static const char *kind_of(int fd, const char *store, const char *copy, const char *folder) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0)
        return NULL;
    if (ends_with(path, "/zones.mdb"))
        return store;
    if (ends_with(path, "/zones.mdb.new"))
        return copy;
    return ends_with(path, "/state") ? folder : NULL;
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t at) {
    char torn[PATH_MAX], once[PATH_MAX];
    const char *kind = kind_of(fd, size < SMALLEST_PAGE ? "meta" : "pages", "copy-meta", NULL);
    if (fails(kind))
        return -1;
    ssize_t written = REAL(pwrite64)(fd, data, size, at);
    if (!kind || REAL(rename)(fault(torn, "torn", kind), fault(once, "once", kind)))
        return written;
    note();
    errno = EIO;
    return -1;
}

ssize_t pwrite(int fd, const void *data, size_t size, off_t at) {
    return pwrite64(fd, data, size, at);
}

ssize_t write(int fd, const void *data, size_t size) {
    return size >= SMALLEST_PAGE && fails(kind_of(fd, "pages", "copy-pages", NULL)) ? -1 : REAL(write)(fd, data, size);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    return fails(kind_of(fd, "pages", NULL, NULL)) ? -1 : REAL(writev)(fd, parts, count);
}

int fdatasync(int fd) {
    return fails(kind_of(fd, "sync", NULL, NULL)) ? -1 : REAL(fdatasync)(fd);
}

int fsync(int fd) {
    return fails(kind_of(fd, "sync", "copy-sync", "folder-sync")) ? -1 : REAL(fsync)(fd);
}

int fallocate64(int fd, int mode, off64_t at, off64_t size) {
    return fails(kind_of(fd, "allocate", NULL, NULL)) ? -1 : REAL(fallocate64)(fd, mode, at, size);
}

int rename(const char *from, const char *to) {
    return fails(ends_with(from, "/zones.mdb.new") ? "rename" : NULL) ? -1 : REAL(rename)(from, to);
}
