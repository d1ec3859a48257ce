//! What a Parlay X toolkit reads first.

use mmbridge_tests::*;

#[test]
fn each_interface_serves_a_wsdl_that_points_back_at_the_bridge() {
    let bridge = Bridge::start("");
    let interfaces = [
        ("SendMessage", "sendMessage"),
        ("ReceiveMessage", "getReceivedMessages"),
        ("MessageNotificationManager", "startMessageNotification"),
        ("SendSms", "sendSms"),
        ("ReceiveSms", "getReceivedSms"),
        ("SmsNotificationManager", "startSmsNotification"),
    ];
    for (interface, operation) in interfaces {
        let wsdl = bridge.client(&format!("/parlayx/{interface}?wsdl")).get();
        assert_eq!(wsdl.value("service/address/@location"), bridge.url(&format!("/parlayx/{interface}")));
        assert!(wsdl.xml.all("operation").iter().any(|one| one.get("@name") == Some(operation)), "{wsdl:?}");
    }
}
