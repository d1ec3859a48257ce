"""Messages of our own writing."""

from mock_peer import MMAP, envelope

MM7 = "http://www.3gpp.org/ftp/Specs/archive/23_series/23.140/schema/"
HANDSET = "+447700900123"
TEXT = "Café & <cake>"

SENDER = "<SenderIdentification><SenderAddress><ShortCode>80001</ShortCode></SenderAddress></SenderIdentification>"
RECIPIENT = f"<Recipients><To><Number>{HANDSET}</Number></To></Recipients>"
PARTIES = (
    f"<MessageID>id-1</MessageID><Recipient><Number>{HANDSET}</Number></Recipient>"
    "<Sender><ShortCode>80001</ShortCode></Sender>"
)
TIME = "<TimeStamp>2030-01-31T12:00:00Z</TimeStamp>"
APPLICATION = "<ApplicID>a</ApplicID><ReplyApplicID>b</ReplyApplicID><AuxApplicInfo>c</AuxApplicInfo>"
CAPABILITIES = '<UACapabilities UAProf="http://phone.example/p.xml" TimeStamp="2030-01-31T12:00:00Z"/>'
RIGHTS = (
    "<DistributionIndicator>false</DistributionIndicator><ContentClass>text</ContentClass>"
    '<DRMContent>true</DRMContent><Content href="cid:text" allowAdaptations="false"/>'
)

# Between them, the elements of the last schema.
MM7_REQUESTS = {
    "SubmitReq": f"{SENDER}<Recipients><To><Number id='a'>{HANDSET}</Number></To>"
    "<Cc><RFC2822Address displayOnly='true'>desk@shop.example</RFC2822Address></Cc>"
    "<Bcc><Number addressCoding='encrypted'>x/9+</Number></Bcc></Recipients>"
    f"<ServiceCode>gold</ServiceCode><LinkedID>l-1</LinkedID><MessageClass>Auto</MessageClass>{TIME}"
    "<ReplyCharging replyChargingSize='100' replyDeadline='P1D'/><EarliestDeliveryTime>PT1H</EarliestDeliveryTime>"
    "<ExpiryDate>P2D</ExpiryDate><DeliveryReport>true</DeliveryReport><ReadReply>true</ReadReply>"
    "<Priority>High</Priority><Subject>Tea</Subject><ChargedParty>ThirdParty</ChargedParty>"
    f"<ChargedPartyID>p-1</ChargedPartyID><DeliveryCondition><DC>1</DC></DeliveryCondition>{APPLICATION}{RIGHTS}",
    "DeliverReq": f"<LinkedID>l-1</LinkedID><Sender><Number>{HANDSET}</Number></Sender>{RECIPIENT}"
    "<Previouslysentby><UserAgent sequence='1'><Number>+12025550100</Number></UserAgent></Previouslysentby>"
    "<Previouslysentdateandtime><DateTime sequence='1'>2030-01-30T12:00:00Z</DateTime></Previouslysentdateandtime>"
    f"<SenderSPI>s</SenderSPI><RecipientSPI>r</RecipientSPI>{TIME}<ReplyChargingID>id-0</ReplyChargingID>"
    f"<Priority>Low</Priority><Subject>Tea</Subject>{APPLICATION}{CAPABILITIES}<Content href='cid:text'/>",
    "CancelReq": f"{SENDER}<MessageID>id-1</MessageID>{APPLICATION}",
    "ReplaceReq": f"{SENDER}<MessageID>id-1</MessageID><ServiceCode>gold</ServiceCode>{TIME}"
    f"<ReadReply>true</ReadReply><EarliestDeliveryTime>PT1H</EarliestDeliveryTime>{APPLICATION}{RIGHTS}",
    "DeliveryReportReq": f"{PARTIES}{TIME}<MMStatus>DeliveryConditionNotMet</MMStatus>"
    f"<MMStatusExtension>RejectionByOtherRS</MMStatusExtension><StatusText>No</StatusText>{APPLICATION}{CAPABILITIES}",
    "ReadReplyReq": f"{PARTIES}{TIME}<MMStatus>Read</MMStatus><StatusText>Seen</StatusText>{APPLICATION}",
}


def mm7(operation: str, inside: str, text: str = TEXT) -> bytes:
    """The body, of type MM7_TYPE, of a request with the text attached if it has a `Content`."""
    namespace = f'xmlns="{MM7}REL-6-MM7-1-4"'
    root = envelope(
        f"<TransactionID {namespace}>t-1</TransactionID>",
        f"<{operation} {namespace}><MM7Version>6.8.0</MM7Version>{inside}</{operation}>",
    )
    part = f"Content-Type: text/plain; charset=utf-8\r\nContent-ID: <text>\r\n\r\n{text}"
    attachment = f"\r\n--b\r\n{part}" if "<Content " in inside else ""
    return b"--b\r\nContent-Type: text/xml\r\n\r\n" + root + f"{attachment}\r\n--b--\r\n".encode()


MM7_TYPE = 'multipart/related; type="text/xml"; boundary=b'


def smap_submit(header: str = "", billing: str = "") -> bytes:
    return envelope(
        f'<MMAPHeader xmlns="{MMAP}"><ApplicationContext bodyType="Request"/>'
        f'<ServiceContext serviceName="sms">{billing}</ServiceContext></MMAPHeader>',
        '<SubmitRequest xmlns="http://www.smsforum.net/schemas/smap/v1.0"><ShortMessage><Header>'
        f"<Destination><Number>{HANDSET}</Number></Destination>{header}</Header>"
        "<Body><Text>Hello</Text></Body></ShortMessage></SubmitRequest>",
    )
