"""zeep drives each Parlay X operation, from the published WSDLs and from the bridge's own."""

from datetime import UTC, datetime, timedelta

import pytest
import requests
import zeep
from lxml import etree
from zeep.exceptions import Fault

from environment import SHARED, assert_valid
from running_bridge import PASSWORD

HANDSET = "tel:+447700900123"
TEXT = "Café & <cake> ]]>"
INTERFACES = {
    "mm": {
        "send": "SendMessage",
        "receive": "ReceiveMessage",
        "notification": "MessageNotification",
        "notification_manager": "MessageNotificationManager",
    },
    "sms": {
        "send": "SendSms",
        "receive": "ReceiveSms",
        "notification": "SmsNotification",
        "notification_manager": "SmsNotificationManager",
    },
}


class Witness(zeep.Plugin):
    """Checks each answer against the published schemas, and notes its operation."""

    def __init__(self):
        self.answered = set()

    def ingress(self, envelope, http_headers, operation):
        assert_valid(etree.tostring(envelope))
        self.answered.add(operation.name)
        return envelope, http_headers


class Clients:
    """One family of interfaces. Notifications are sent as the carrier, and the rest as the application."""

    def __init__(self, bridge, source, family, release):
        self.witness, self.offered = Witness(), set()
        folder = SHARED / "parlayx/wsdl" / ("2.1-mm-derived" if (family, release) == ("mm", "2.1") else release)
        for kind, interface in INTERFACES[family].items():
            if (release, kind) == ("2.0", "notification_manager"):
                continue
            is_carrier = kind == "notification"
            session = requests.Session()
            session.trust_env, session.auth = False, ("alpha" if is_carrier else "shop", PASSWORD)
            url = f"{bridge.url}/parlayx/{release}/{interface}"
            (published,) = folder.glob(f"parlayx_{family}_{kind}_service_*.wsdl")
            wsdl = str(published) if source == "published" else f"{url}?wsdl"
            client = zeep.Client(wsdl, transport=zeep.Transport(session=session, operation_timeout=20))
            client.plugins.append(self.witness)
            ((name, binding),) = client.wsdl.bindings.items()
            self.offered |= binding.all().keys()
            if is_carrier:
                service = client.create_service(name, f"{bridge.url}/carriers/alpha")
            else:
                service = client.create_service(name, url) if source == "published" else client.service
            setattr(self, kind, service)


def config(carrier, application, service):
    return f"""
        [accounts.shop]
        password = "${{PASSWORD}}"
        numbers = ["80001"]
        allow_urls = ["{application.url}/"]
        [carriers.alpha]
        protocol = "parlayx"
        url = "{carrier.url}/"
        inbound = {{ username = "alpha", password = "${{PASSWORD}}" }}
        parlayx = {{ service = "{service}" }}
        [[routes]]
        name = "all"
        via = ["alpha"]
    """


def reference(application, correlator):
    return {"endpoint": f"{application.url}/events", "interfaceName": "events", "correlator": correlator}


def fault_id(call, *arguments):
    with pytest.raises(Fault) as caught:
        call(*arguments)
    return caught.value.detail.findtext("*/messageId")


def check_receipt(carrier, application, sent, status, notify, correlator):
    """Follows a message that the carrier was `sent` to its receipt."""
    assert sent.text("addresses") == HANDSET
    assert [(one.address, one.deliveryStatus) for one in status()] == [(HANDSET, "DeliveredToNetwork")]
    notify(sent.text("correlator"), {"address": HANDSET, "deliveryStatus": "DeliveredToTerminal"})
    receipt = application.take()
    assert (receipt.text("correlator"), receipt.text("address")) == (correlator, HANDSET)
    assert receipt.text("deliveryStatus/deliveryStatus") == "DeliveredToTerminal"
    assert [one.deliveryStatus for one in status()] == ["DeliveredToTerminal"]
    assert carrier.requests.empty()


@pytest.mark.parametrize(("source", "release"), [("published", "2.0"), ("published", "2.1"), ("own", "2.1")])
def test_sms(serve, carrier, application, source, release):
    clients = Clients(serve(config(carrier, application, "sms")), source, "sms", release)
    send, notification = clients.send, clients.notification

    message_id = send.sendSms([HANDSET], "Shop", message=TEXT, receiptRequest=reference(application, "c-1"))
    sent = carrier.take()
    assert (sent.text("message"), sent.text("senderName")) == (TEXT, "Shop")
    status, notify = lambda: send.getSmsDeliveryStatus(message_id), notification.notifySmsDeliveryReceipt
    check_receipt(carrier, application, sent, status, notify, "c-1")
    assert fault_id(send.getSmsDeliveryStatus, "no-such-id") == "SVC0002"

    assert send.sendSmsLogo([HANDSET], image=b"GIF89a", smsFormat="Ems")
    assert carrier.take().text("sendSmsLogo/image") == "R0lGODlh"
    assert send.sendSmsRingtone([HANDSET], ringtone="tune:d=4:c,e,g", smsFormat="SmartMessaging")
    assert carrier.take().text("sendSmsRingtone/ringtone") == "tune:d=4:c,e,g"

    inbound = {"message": TEXT, "senderAddress": HANDSET, "smsServiceActivationNumber": "tel:80001"}
    notification.notifySmsReception("any", inbound)
    assert [(one.message, one.senderAddress) for one in clients.receive.getReceivedSms("80001")] == [(TEXT, HANDSET)]
    assert clients.receive.getReceivedSms("80001") == []

    if release != "2.0":
        manager = clients.notification_manager
        manager.startSmsNotification(reference(application, "c-2"), "tel:80001")
        assert fault_id(manager.startSmsNotification, reference(application, "c-3"), "tel:80001") == "SVC0008"
        notification.notifySmsReception("any", inbound)
        pushed = application.take()
        assert (pushed.text("correlator"), pushed.text("message/message")) == ("c-2", TEXT)
        manager.stopSmsNotification("c-2")
        assert fault_id(manager.stopSmsNotification, "c-2") == "SVC0002"

    assert clients.witness.answered == clients.offered
    assert len(clients.offered) == {"2.0": 7, "2.1": 9}[release]


@pytest.mark.parametrize("release", ["2.1", "3.0"])
@pytest.mark.parametrize("source", ["published", "own"])
def test_multimedia(serve, carrier, application, source, release):
    clients = Clients(serve(config(carrier, application, "mms")), source, "mm", release)
    send, receive, notification = clients.send, clients.receive, clients.notification
    manager, notify = clients.notification_manager, notification.notifyMessageDeliveryReceipt

    message_id = send.sendMessage([HANDSET], "80001", TEXT, "High", receiptRequest=reference(application, "c-1"))
    sent = carrier.take()
    assert [sent.text(name) for name in ("senderAddress", "subject", "priority")] == ["80001", TEXT, "High"]
    check_receipt(carrier, application, sent, lambda: send.getMessageDeliveryStatus(message_id), notify, "c-1")
    assert fault_id(send.sendMessage, ["nobody"], "80001", TEXT) == "SVC0004"

    inbound = {"messageServiceActivationNumber": "80001", "senderAddress": HANDSET, "priority": "Default"}
    notification.notifyMessageReception("any", inbound | {"message": TEXT})
    (waiting,) = receive.getReceivedMessages("80001")
    assert (waiting.senderAddress, waiting.priority, waiting.message) == (HANDSET, "Default", None)
    assert receive.getMessageURIs(waiting.messageIdentifier).bodyText == TEXT
    assert [part.content for part in receive.getMessage(waiting.messageIdentifier).attachments] == [TEXT.encode()]

    manager.startMessageNotification(reference(application, "c-2"), "tel:80001", "tea")
    assert fault_id(manager.startMessageNotification, reference(application, "c-2"), "tel:80001", "cake") == "SVC0005"
    notification.notifyMessageReception("any", inbound | {"message": "Tea please"})
    pushed = application.take()
    assert (pushed.text("correlator"), pushed.text("message/message")) == ("c-2", "Tea please")
    manager.stopMessageNotification("c-2")

    if release == "3.0":
        start = datetime.now(UTC) + timedelta(hours=1)
        later = send.scheduleMessage([HANDSET], subject=TEXT, startTime=start, stopTime=start + timedelta(hours=1))
        assert send.getScheduledMessageStatus(later).deliveryStatus == "Scheduled"
        send.cancelScheduledMessage(later)
        assert send.getScheduledMessageStatus(later).deliveryStatus == "Cancelled"

        manager.startDeliveryReceiptNotification(reference(application, "c-4"), "44")
        second_id = send.sendMessage([HANDSET], "80001", TEXT)
        sent = carrier.take()
        check_receipt(carrier, application, sent, lambda: send.getMessageDeliveryStatus(second_id), notify, "c-4")
        manager.stopDeliveryReceiptNotification("c-4")

    assert clients.witness.answered == clients.offered
    assert len(clients.offered) == {"2.1": 9, "3.0": 14}[release]
