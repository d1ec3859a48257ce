//! Media that the bridge hosts behind a link.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

const LINKS: &str = "carriers.smap-net.media = 'link'";

/// The link at the end of the text that the carrier got.
fn link_in(call: &Call) -> String {
    call.text().unwrap().rsplit(' ').next().unwrap().into()
}

fn get(url: &str) -> Soap {
    Client::new(url).get()
}

#[test]
fn linked_media_is_shown_on_a_page_for_a_phone_even_after_a_restart() {
    let world = World::with(LINKS);
    let sent = world.send(Mm7, &world.message(Smap).subject("<i>Sale</i>").text(TEXT).with_image());
    let link = link_in(&sent.call);
    assert_eq!((sent.call.text().unwrap(), sent.call.parts.len()), (format!("{TEXT} {link}"), 0));
    let token = link.strip_prefix(&world.bridge.url("/m/")).unwrap();
    world.wait_until_taken(&sent.id);
    world.bridge.crash_and_restart();
    let page = get(&world.bridge.url(&format!("/m/{token}")));
    for expected in
        ["name=\"viewport\"", "&lt;i&gt;Sale", "Fish &amp; chips &lt;b&gt;", &format!("<img src=\"{token}/1\"")]
    {
        assert!(page.raw().contains(expected), "no {expected} in {page:?}");
    }
    let picture = get(&world.bridge.url(&format!("/m/{token}/1")));
    assert_eq!((picture.header("content-type"), &picture.body), ("image/png", &image()));
    assert!(!world.bridge.log().contains(token));
    assert_eq!(world.send(Mm7, &world.message(Smap)).call.text().unwrap(), "Hello");
}

#[test]
fn each_recipient_has_a_link_of_its_own_and_a_changed_link_shows_nothing() {
    let world = World::with(LINKS);
    let message = world.message(Smap).and_to(&world.number(Smap)).with_image();
    world.submit(Mm7, &message).ok();
    let link = link_in(&world.arrival(&message.to[0]));
    assert_ne!(link, link_in(&world.arrival(&message.to[1])));
    let start = link.rfind('/').unwrap() + 1;
    for at in start..link.len() {
        let mut changed = link.clone();
        changed.replace_range(at..=at, if &link[at..=at] == "1" { "2" } else { "1" });
        assert_eq!([get(&changed).status, get(&format!("{changed}/1")).status], [404, 404], "{changed}");
    }
    assert_eq!([get(&link).status, get(&format!("{link}/2")).status], [200, 404]);
}

#[test]
fn hosted_html_and_svg_are_only_offered_for_saving_and_can_run_no_script() {
    let world = World::with(LINKS);
    let script = "<script>document.title = 1</script>";
    let kinds = ["text/html", "image/svg+xml", "application/xhtml+xml", "video/x+xml", "text/javascript", "image/png"];
    let parts = kinds.map(|kind| Part::new(kind, script).with("Content-Location", "\"><script>x</script>"));
    let message = world.message(Smap).subject(script).content([&parts[..], &[Part::text(script)]].concat());
    let link = link_in(&world.send(Mm7, &message).call);
    let page = get(&link);
    assert!(page.status == 200 && !page.raw().contains("<script"), "{page:?}");
    assert!(page.header("content-security-policy").starts_with("default-src 'none';"));
    for (number, kind) in kinds.into_iter().enumerate() {
        let file = get(&format!("{link}/{number}"));
        assert_eq!((&*file.raw(), file.header("x-content-type-options")), (script, "nosniff"));
        assert_eq!(file.header("content-security-policy"), "sandbox; default-src 'none'");
        assert_eq!(file.header("content-disposition").starts_with("attachment;"), kind != "image/png", "{kind}");
    }
}

#[test]
fn hosted_video_is_served_in_ranges() {
    let world = World::with(LINKS);
    let link = link_in(&world.send(Mm7, &world.message(Smap).content(vec![Part::new("video/mp4", "0123456789")])).call);
    for (range, status, place, bytes) in [
        ("bytes=0-1", 206, "bytes 0-1/10", "01"),
        ("bytes=7-", 206, "bytes 7-9/10", "789"),
        ("bytes=8-99", 206, "bytes 8-9/10", "89"),
        ("bytes=-1", 206, "bytes 9-9/10", "9"),
        ("bytes=10-", 200, "", "0123456789"),
        ("bytes=0-1,4-5", 200, "", "0123456789"),
    ] {
        let request = Envelope::raw("text/plain", "").with_http_header("Range", range);
        let answer = Client::new(format!("{link}/0")).try_send("GET", &request).unwrap();
        assert_eq!((answer.status, answer.header("content-range"), &*answer.raw()), (status, place, bytes));
        assert_eq!([answer.header("content-type"), answer.header("x-content-type-options")], ["video/mp4", "nosniff"]);
    }
}

#[test]
fn a_link_expires() {
    let world = World::with("carriers.smap-net = { media = 'link', link_expiry = '300ms' }");
    let link = link_in(&world.send(Mm7, &world.message(Smap).with_image()).call);
    let page = eventually("the link to expire", || Some(get(&link)).filter(|page| page.status != 200));
    assert!(page.status == 410 && page.raw().contains("expired") && !page.raw().contains("Hello"));
    assert_eq!(get(&format!("{link}/1")).status, 410);
}

#[test]
fn a_link_ends_when_its_message_is_cancelled() {
    let world = World::with(LINKS);
    let sent = world.send(Mm7, &world.message(Smap).with_image());
    world.as_app(Mm7).post(&mm7::cancel(&sent.id)).ok();
    assert_eq!(get(&link_in(&sent.call)).status, 410);
}

#[test]
fn protected_content_and_content_not_for_redistribution_are_never_hosted() {
    let world = World::with(LINKS);
    let locked = Part::new("application/vnd.oma.drm.message", "sealed");
    world.submit(Mm7, &world.message(Smap).content(vec![Part::text("Hello"), locked])).refused("2004");
    for element in ["<DistributionIndicator>false</DistributionIndicator>", "<DRMContent>true</DRMContent>"] {
        world.as_app(Mm7).post(&mm7::submit_with(&world.message(Smap).with_image(), element)).refused("2004");
    }
    world.assert_nothing_sent();
}

#[test]
fn a_backlog_gets_its_links_when_a_reload_asks_for_them() {
    let world = World::with("carriers.smap-net.concurrency = 1\naccounts.mm7-app.ack = 'queued'");
    let gate = world.carrier(Smap).hold();
    let all: Vec<_> = (0..30).map(|_| world.message(Smap).with_image()).collect();
    for message in all.iter() {
        world.submit(Mm7, message).ok();
    }
    // A carrier that keeps answering always has a few messages read ahead for it.
    world.carrier(Smap).answer(|_| {
        std::thread::sleep(std::time::Duration::from_millis(40));
        None
    });
    gate.open();
    world.carrier(Smap).wait_for(5, |call| call.is_submit());
    world.bridge.reload(LINKS);
    for message in all.iter() {
        world.arrival(&message.to[0]);
    }
}
