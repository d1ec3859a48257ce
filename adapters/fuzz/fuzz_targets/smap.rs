//! SMAP calls of every mode, their outcomes, and distribution lists.
#![no_main]

use mmbridge_adapters::smap::{Call, Frame, Outcome, Terms};
use mmbridge_adapters::{Entity, Smap};
use mmbridge_core::{Numbering, Status};
use mmbridge_fuzz::{answer, context, relay, success, well_formed};

fn read(smap: &Smap, entity: &Entity) -> Frame {
    smap.read_call(entity, &mut |_, _| Ok(Numbering::default()))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (smap, entity) = (Smap::default(), mmbridge_fuzz::entity(data));
    let frame = read(&smap, &entity);
    let reply = |outcome: &Outcome| {
        let payload = frame.replier.write_outcome(outcome).payload;
        well_formed(&payload);
        if let Err(error) = smap.read_outcome(&payload.to_entity()) {
            panic!("{error}\n{payload:?}");
        }
    };
    match &frame.call {
        Err(refusal) => answer(&smap, &frame.replier, &Err(refusal.clone())),
        Ok(Call::Operation(request)) => {
            answer(&smap, &frame.replier, &Ok(request.clone()));
            relay(request, data.len());
        }
        Ok(call) => {
            match call {
                Call::Bind(bind) | Call::BindBack(bind) => {
                    reply(&Outcome::Bound { window: 1, features: bind.features.clone() });
                }
                Call::Batch { reference, entries } => {
                    let results =
                        entries.iter().map(|(number, entry)| (*number, entry.clone().map(|one| success(&one))));
                    reply(&Outcome::Batch { reference: reference.clone(), results: results.collect() });
                }
                _ => {}
            }
            if let Ok(written) = smap.write_call(call, &Terms::default(), &context()) {
                well_formed(&written.payload);
                if let Err(refusal) = read(&smap, &written.payload.to_entity()).call {
                    assert_eq!(refusal.status, Status::TooLarge, "{refusal}\n{written:?}");
                }
            }
        }
    }
    if let Ok((_, outcome)) = smap.read_outcome(&entity) {
        reply(&outcome);
    }
    if let Ok(recipients) = smap.read_list(&entity, &Numbering::default()) {
        assert!(recipients.iter().all(|recipient| !recipient.role.is_visible()));
    }
});
