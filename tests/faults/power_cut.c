/* Preloaded into a server. A sync only appends "SIZE PATH" to $POWER_DIRECTORY/synced.
   Once $POWER_DIRECTORY/cut holds a text, the next sync of a path with that text never happens:
   the process dies there, with what it has written still in the cache. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static int open_note(const char *name, int flags) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("POWER_DIRECTORY"), name);
    return open(path, flags | O_CLOEXEC, 0600);
}

int fsync(int descriptor) {
    char link[64], path[PATH_MAX] = "", text[64] = "";
    struct stat status;
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (readlink(link, path, sizeof path - 1) < 0 || fstat(descriptor, &status) < 0) return -1;

    int cut = open_note("cut", O_RDONLY);
    if (cut >= 0) {
        if (read(cut, text, sizeof text - 1) > 0 && strstr(path, text)) kill(getpid(), SIGKILL);
        close(cut);
    }
    int synced = open_note("synced", O_WRONLY | O_APPEND | O_CREAT);
    dprintf(synced, "%lld %s\n", (long long)status.st_size, path);
    return close(synced);
}

int fdatasync(int descriptor) { return fsync(descriptor); }
