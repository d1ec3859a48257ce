//! Counts the panics of this thread. The runtime catches those of a task, and they would otherwise fail no test.

use std::cell::Cell;
use std::sync::Once;

thread_local!(static PANICS: Cell<usize> = const { Cell::new(0) });

pub fn count() -> usize {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            usual(panic);
        }));
    });
    PANICS.get()
}
