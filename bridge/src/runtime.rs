//! The threads that run the commands.

use std::io;

use tokio::runtime::{Builder, Runtime};

pub fn start() -> io::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    #[cfg(target_os = "linux")]
    keep_workers_apart(&mut builder);
    builder.enable_all().build()
}

/// Gives each worker a core, on a machine with two. Linux wakes a thread where its waker runs, and under load that
/// left both workers on one core and the other idle for a third of the time. With more cores a worker is better left
/// free to move to an idle one.
#[cfg(target_os = "linux")]
fn keep_workers_apart(builder: &mut Builder) {
    use std::cell::Cell;

    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    thread_local!(static PLACE: Cell<Option<usize>> = const { Cell::new(None) });
    let Ok(all) = sched_getaffinity(None) else { return };
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| all.is_set(*core)).collect();
    if cores.len() != 2 || !std::thread::available_parallelism().is_ok_and(|count| count.get() == 2) {
        return;
    }
    // A new thread would inherit the core of the worker that starts it, and may take over as either worker.
    builder.on_thread_start(move || _ = sched_setaffinity(None, &all));
    builder.on_thread_unpark(move || {
        if let Some(worker) = tokio::runtime::worker_index()
            && PLACE.replace(Some(worker)) != Some(worker)
        {
            let mut own = CpuSet::new();
            own.set(cores[worker % 2]);
            _ = sched_setaffinity(None, &own);
        }
    });
}
