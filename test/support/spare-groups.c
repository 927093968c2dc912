// Prints how many of 16 fanotify groups another program could make now.
#include <fcntl.h>
#include <stdio.h>
#include <sys/fanotify.h>

int main(void) {
  int made = 0;
  while (made < 16 && fanotify_init(FAN_CLASS_NOTIF, O_RDONLY) >= 0) made++;
  printf("%d\n", made);
  return 0;
}
