//! From a configuration file to what the engine and the server work with.

mod kept;
mod number_file;
mod peers;
mod routes;
mod trial;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use number_file::NumberFiles;
use peers::Links;
use rustls::ServerConfig;
pub use trial::Trial;

use crate::capture::Taps;
use crate::config::{Config, Key, Problems, Remote};
use crate::engine::Setup;
use crate::north::Doors;
use crate::protocols::PROTOCOLS;
use crate::smap::Sessions;
use crate::south::{HttpFetcher, Transport};
use crate::{listener, tls};

/// What lasts from one reading of the file to the next.
#[derive(Default)]
pub struct Assembler {
    pub sessions: Arc<Sessions>,
    pub taps: Arc<Taps>,
    /// The address that the server really has, which stands in for a `public_url` that is not set.
    pub bound: Option<std::net::SocketAddr>,
    numbers: NumberFiles,
    links: Links,
    had_carriers: bool,
}

pub struct Assembly {
    pub config: Config,
    pub doors: Arc<Doors>,
    /// For the server and for the admin listener.
    pub certificates: [Option<Arc<ServerConfig>>; 2],
    pub warnings: Vec<String>,
}

/// What a `[[tests]]` entry that fails counts as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailedTest {
    Error,
    /// A bridge that has crashed must come back, even if a number file has changed under its tests.
    Warning,
}

impl Assembler {
    /// Reads a configuration and every file that it names. This may take seconds, and changes nothing that is running.
    pub fn read(&mut self, path: &Path, failed_test: FailedTest) -> anyhow::Result<Assembly> {
        let (mut numbers, mut links) = (self.numbers.successor(), self.links.successor());
        let (config, made, warnings) = Config::load_with(path, |config, problems| {
            // A file that is caught half written would otherwise end every message that waits.
            if self.had_carriers && config.carriers.is_empty() {
                problems.add(Key::top("carriers"), "there are none left: if the file is meant so, restart the bridge");
            }
            let certificates = certificates(config, problems);
            let transport = Transport::new(config.limits.answer_size.0, self.taps.clone());
            let transport = problems.check(Key::default(), transport)?;
            let doors = self.doors(config, &transport, &mut numbers, &mut links, problems);
            trial::run_tests(config, &doors.setup, failed_test, problems);
            Some((Arc::new(doors), certificates))
        })?;
        let (doors, certificates) = made.expect("a failure is among the problems");
        (self.numbers, self.links) = (numbers.settled(), links.settled());
        self.had_carriers = !config.carriers.is_empty();
        Ok(Assembly { config, doors, certificates, warnings })
    }

    fn doors(
        &self,
        config: &Config,
        transport: &Transport,
        numbers: &mut NumberFiles,
        links: &mut Links,
        problems: &mut Problems,
    ) -> Doors {
        let public_url = &listener::public_url(&config.server, self.bound);
        let mut peers = peers::Peers { config, transport, sessions: &self.sessions, public_url, links, problems };
        let (mut accounts, mut returns) = (BTreeMap::new(), HashMap::new());
        for (name, own) in &config.accounts {
            let (account, way_back) = peers.account(name, own);
            accounts.insert(name.clone(), Arc::new(account));
            returns.insert(name.clone(), way_back);
        }
        let carriers: HashMap<_, _> =
            config.carriers.iter().filter_map(|(name, own)| Some((name.clone(), peers.carrier(name, own)?))).collect();
        let setup = Setup {
            accounts,
            carriers: carriers.iter().map(|(name, door)| (name.clone(), door.carrier.clone())).collect(),
            routing: routes::build(config, numbers, problems),
            public_url: public_url.into(),
            fetcher: Arc::new(HttpFetcher::new(returns.clone(), config.limits.wire())),
            max_fetched: config.server.max_body.0,
            image_pixels: config.limits.image_pixels.get() as u64,
            keep_content: config.store.keep_content.0.min(config.store.keep_records.0),
            keep_records: config.store.keep_records.0,
        };
        let anyone = Remote { limits: config.limits.wire(), ..Remote::default() };
        let paths = config.accounts.values().flat_map(|account| &account.paths);
        let tokens = setup.accounts.values().flat_map(|account| {
            account.config.tokens.iter().map(|token| (crate::north::token_digest(token.expose()), account.clone()))
        });
        Doors {
            tokens: tokens.collect(),
            setup: Arc::new(setup),
            entrances: PROTOCOLS.iter().map(|protocol| (protocol.name, protocol.entrance(&anyone))).collect(),
            paths: paths.map(|(path, protocol)| (path.trim_end_matches('/').into(), protocol.name)).collect(),
            carriers,
            returns,
            max_body: config.server.max_body.0,
            limits: config.limits,
            admin_password: config.admin.password.clone(),
        }
    }
}

/// For the server, at which carriers may show certificates of their own, and for the admin listener.
fn certificates(config: &Config, problems: &mut Problems) -> [Option<Arc<ServerConfig>>; 2] {
    let cas = config.carriers.values().filter_map(|carrier| Some(config.folder.join(carrier.inbound.ca.as_ref()?)));
    let cas: Vec<_> = cas.collect();
    let cas: Vec<_> = cas.iter().map(|path| &**path).collect();
    [("server", &config.server.tls, &cas[..]), ("admin", &config.admin.tls, &[])].map(|(name, own, cas)| {
        let own = own.as_ref()?;
        let made = tls::server(&config.folder.join(&own.cert), &config.folder.join(&own.key), cas);
        problems.check(Key::top(name).at("tls"), made)
    })
}
