# Opens a file on //127.0.0.1/files with a batch oplock, as Windows does and smbclient cannot, and
# holds it until standard input ends. Usage: smb-client.py SMB_CONF NAME
import sys

from samba import credentials
from samba.samba3 import libsmb_samba_internal as libsmb, param

BATCH_OPLOCK = 0x6
READ_AND_WRITE = 0x3
SHARE_ALL = 0x7

settings = param.get_context()
settings.load(sys.argv[1])
guest = credentials.Credentials()
guest.guess(settings)
guest.set_anonymous()
share = libsmb.Conn("127.0.0.1", "files", settings, guest)
file = share.create(
    sys.argv[2], CreateFlags=BATCH_OPLOCK, DesiredAccess=READ_AND_WRITE, ShareAccess=SHARE_ALL
)
print("open", flush=True)
sys.stdin.read()
share.close(file)
