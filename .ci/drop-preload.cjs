// Keeps a sanitizer's runtime from the daemon's children: sh crashes with TSan preloaded.
delete process.env.LD_PRELOAD;
