//! Playing a script. Each run of the bridge has a runtime of its own, and a crash is the end of that runtime.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use mmbridge_adapters::smpp::{self, BindKind};
use parking_lot::Mutex;
use serde_json::{from_value, json};
use tokio::runtime::Builder;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::esme;
use super::script::{Event, Script};
use super::smsc::Smsc;
use super::world::{ACCOUNT, Ledger, PASSWORD, SHORT_CODE, World};
use crate::auth::Directory;
use crate::clock;
use crate::config::{self, Remote};
use crate::engine::testing::{test_account, test_carrier, test_setup};
use crate::engine::{Engine, Setup};
use crate::http::server::ListenerSettings;
use crate::protocols::smpp::{Server, SmppLink};
use crate::protocols::{DriverContext, Peers, SMPP, SessionBoard};
use crate::simulation::store::{SimulatedStore, block_on};
use crate::simulation::world::START;
use crate::simulation::{panics, run::read_store};
use crate::store::{Delivery, Location, Store};

/// How long the bridge takes to start again.
const DOWNTIME: Duration = Duration::from_millis(500);

/// How long the bridge runs after the last event. It is well over `join_timeout`.
const CALM: Duration = Duration::from_secs(60);

/// How things stand in the end.
pub struct Outcome {
    pub ledger: Ledger,
    /// The orders of the requests that the bridge has never taken.
    pub never_taken: Vec<usize>,
    pub deliveries: Vec<Delivery>,
    pub panics: usize,
}

pub fn run(script: &Script) -> Outcome {
    fastrand::seed(script.seed);
    let world = Arc::new(World { script: script.clone(), state: Mutex::default() });
    let folder = tempfile::tempdir().unwrap();
    let mut events = VecDeque::from(script.events.clone());
    let mut now = START;
    let panics = panics::count();
    loop {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let store = block_on(Location::Sqlite(folder.path().join("store.db")).open()).unwrap();
        let deliveries = runtime.block_on(async {
            clock::simulated::set(now);
            let has_ended = Bridge::start(&world, store.clone()).await.play(&mut events).await;
            now = clock::after(clock::now(), DOWNTIME);
            if has_ended { Some(read_store(&*store).await.0) } else { None }
        });

        // This ends every task where it stands.
        drop(runtime);
        block_on(store.close());
        let mut state = world.state.lock();
        state.of_application.clear();
        state.of_carrier.clear();
        state.is_disk_full = false;
        if let Some(deliveries) = deliveries {
            let never_taken = state.pending.values().map(|pending| pending.order).collect();
            let ledger = std::mem::take(&mut state.ledger);
            return Outcome { ledger, never_taken, deliveries, panics: panics::count() - panics };
        }
    }
}

/// The configuration, with a new link to the carrier.
fn peers(smsc: &Smsc) -> Arc<Peers> {
    let script = &smsc.world.script;
    let retry = json!({ "first": "100ms", "max": "2s", "tries": 1000 });
    let account = json!({ "password": PASSWORD, "ack": script.ack, "numbers": [SHORT_CODE], "join_timeout": "30s" });
    let mut account: config::Account = from_value(account).unwrap();
    account.callback.connection.retry = from_value(retry.clone()).unwrap();
    let connection = json!({
        "protocol": smpp::NAME,
        "concurrency": script.concurrency,
        "retry": retry,
        "smpp": { "bind": script.bind, "binds": script.binds, "long_messages": script.long_messages },
    });
    let carrier = config::Carrier {
        join_timeout: account.join_timeout,
        ..config::Carrier::defaults_for(from_value(connection).unwrap())
    };
    let remote =
        Remote { name: "net".into(), is_carrier: true, connection: carrier.connection.clone(), ..Remote::default() };
    let dialer = Box::new(smsc.clone());
    let link = SmppLink::new(
        SMPP.peer(&remote),
        &remote,
        carrier.keep_alive.0,
        dialer,
        Arc::default(),
        SessionBoard::default(),
    );

    let accounts = vec![test_account(ACCOUNT, account, None)];
    let carriers = vec![test_carrier(&remote.name, carrier, Arc::new(link))];
    let setup = Setup { session_only_protocols: vec![smpp::NAME], ..test_setup(accounts, carriers) };
    Arc::new(Peers {
        directory: Arc::new(Directory::new(Arc::new(setup), HashMap::new(), None, Arc::default())),
        accounts: HashMap::new(),
        carriers: HashMap::new(),
        smpp: config::SmppListener::default(),
        smpp_settings: ListenerSettings { tls: None, limits: Default::default() },
    })
}

/// One run of the bridge.
struct Bridge {
    world: Arc<World>,
    smsc: Smsc,
    context: Arc<DriverContext>,
    server: Arc<Server>,
}

impl Bridge {
    /// Starts it, and has the peers go on with what they owe it.
    async fn start(world: &Arc<World>, real: Arc<dyn Store>) -> Self {
        let smsc = Smsc { world: world.clone(), sessions: Arc::default(), unanswered: Arc::default() };
        let peers = peers(&smsc);
        let disk = world.clone();
        let store = SimulatedStore { real, is_full: Box::new(move || disk.state.lock().is_disk_full) };
        let context = Arc::new(DriverContext {
            engine: Engine::new(peers.directory.setup.clone(), Arc::new(store)),
            peers: ArcSwap::new(peers),
            tasks: TaskTracker::new(),
            capture: Arc::default(),
            stopping: CancellationToken::new(),
        });
        context.engine.start().await.unwrap();

        let server = Server::new(context.clone(), SessionBoard::default());
        for kind in [BindKind::Transceiver, BindKind::Transmitter, BindKind::Receiver] {
            tokio::spawn(esme::keep_bound(world.clone(), server.clone(), context.tasks.clone(), kind));
        }
        for number in world.state.lock().pending.keys() {
            tokio::spawn(world.clone().offer(*number));
        }
        Self { world: world.clone(), smsc, context, server }
    }

    /// Plays events until the bridge stops, and says whether they are over.
    async fn play(self, events: &mut VecDeque<(Duration, Event)>) -> bool {
        while let Some((wait, event)) = events.pop_front() {
            sleep(wait).await;
            tracing::info!(?event, "SCRIPT");
            match event {
                Event::Send(order) => self.world.send(order),
                Event::Reload => self.reload(),
                Event::FullDisk(length) => self.fill_disk(length),
                Event::Restart => {
                    self.stop().await;
                    return false;
                }
                Event::Crash => return false,
            }
        }
        self.world.state.lock().is_calm = true;
        sleep(CALM).await;
        true
    }

    fn reload(&self) {
        let peers = peers(&self.smsc);
        self.context.peers.store(peers.clone());
        self.context.engine.use_setup(peers.directory.setup.clone());
        self.server.follow_reload();
    }

    fn fill_disk(&self, length: Duration) {
        let world = self.world.clone();
        world.state.lock().is_disk_full = true;
        tokio::spawn(async move {
            sleep(length).await;
            world.state.lock().is_disk_full = false;
        });
    }

    async fn stop(&self) {
        self.context.engine.drain().await;
        self.context.stopping.cancel();
        self.context.tasks.close();
        self.context.tasks.wait().await;
    }
}
