# Stands where a desktop would on a session bus, and prints each notice as a line of JSON.
import json

from gi.repository import Gio, GLib

NAME = "org.freedesktop.Notifications"
REPLIES = {
    "GetServerInformation": GLib.Variant("(ssss)", ("test", "test", "1", "1.2")),
    "GetCapabilities": GLib.Variant("(as)", (["body", "body-markup"],)),
    "Notify": GLib.Variant("(u)", (1,)),
}


def answer(bus, message, incoming):
    member = message.get_member()
    if not incoming or message.get_interface() != NAME or member not in REPLIES:
        return message
    if member == "Notify":
        summary, body = message.get_body().unpack()[3:5]
        print(json.dumps({"summary": summary, "body": body}), flush=True)
    reply = message.new_method_reply()
    reply.set_body(REPLIES[member])
    bus.send_message(reply, Gio.DBusSendMessageFlags.NONE)
    return None


session = Gio.bus_get_sync(Gio.BusType.SESSION)
session.add_filter(answer)
Gio.bus_own_name_on_connection(
    session, NAME, Gio.BusNameOwnerFlags.NONE, lambda *_: print("ready", flush=True)
)
GLib.MainLoop().run()
