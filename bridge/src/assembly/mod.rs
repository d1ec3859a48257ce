//! From a configuration file to what the engine and the server work with.

mod dry_run;

mod number_file;
mod peers;
mod reload_cache;
mod routes;
mod validate;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;

use self::dry_run::run_tests;
use self::number_file::NumberFiles;
use self::peers::{Links, PeerBuilder};
use self::validate::validate_config;
use crate::auth::{Directory, FailedLogins};
use crate::capture::WireCapture;
use crate::config::{Config, Key, Problems, Remote, ServerTls};
use crate::engine::Setup;
use crate::http::client::{HttpFetcher, Transport};
use crate::http::server::{Endpoints, Handler, ListenerSettings, public_url};
use crate::protocols::{Drivers, Peers, all_protocols, inbound_url, list_reader};
use crate::tls;

pub use self::dry_run::DryRun;

/// What lasts from one reading of the file to the next.
#[derive(Default)]
pub struct Assembler {
    pub drivers: Drivers,
    pub capture: Arc<WireCapture>,
    /// The address that the server really has, which stands in for a `public_url` that is not set.
    pub bound: Option<std::net::SocketAddr>,
    failed_logins: Arc<FailedLogins>,
    numbers: NumberFiles,
    links: Links,
    had_carriers: bool,
}

pub struct Assembly {
    pub config: Config,
    pub peers: Arc<Peers>,
    pub endpoints: Arc<Endpoints>,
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
        let mut numbers = self.numbers.successor();
        let mut links = self.links.successor();
        let (config, made, warnings) = Config::load_with(path, |config, problems| {
            validate_config(config, problems);
            // A file that is caught half written would otherwise end every message that waits.
            if self.had_carriers && config.carriers.is_empty() {
                problems.add(Key::top("carriers"), "there are none left: if the file is meant so, restart the bridge");
            }
            let certificates = certificates(config, problems);
            let transport = Transport::new(config.limits.answer_size.0, self.capture.clone());
            let transport = problems.check(Key::default(), transport)?;
            let (peers, endpoints) = self.build(config, &transport, &mut numbers, &mut links, problems);
            run_tests(config, &peers.directory.setup, failed_test, problems);
            Some((Arc::new(peers), Arc::new(endpoints), certificates))
        })?;
        let (peers, endpoints, certificates) = made.expect("a failure is among the problems");
        self.numbers = numbers.settled();
        self.links = links.settled();
        self.had_carriers = !config.carriers.is_empty();
        Ok(Assembly { config, peers, endpoints, certificates, warnings })
    }

    fn build(
        &self,
        config: &Config,
        transport: &Transport,
        numbers: &mut NumberFiles,
        links: &mut Links,
        problems: &mut Problems,
    ) -> (Peers, Endpoints) {
        let public_url = &public_url(&config.server, self.bound);
        let mut builder = PeerBuilder { config, transport, drivers: &self.drivers, public_url, links, problems };
        let mut accounts = BTreeMap::new();
        let mut account_connectors = HashMap::new();
        for (name, account) in &config.accounts {
            let (account, connector) = builder.account(name, account);
            accounts.insert(name.clone(), Arc::new(account));
            account_connectors.insert(name.clone(), connector);
        }
        let mut carriers = BTreeMap::new();
        let mut carrier_connectors = HashMap::new();
        let mut handlers = HashMap::new();
        let mut certificates = HashMap::new();
        for (name, carrier) in &config.carriers {
            let Some(built) = builder.carrier(name, carrier) else { continue };
            carriers.insert(name.clone(), Arc::new(built.carrier));
            carrier_connectors.insert(name.clone(), built.connector);
            if let Some(handler) = built.handler {
                handlers.insert(name.clone(), handler);
            }
            if let Some(certificate) = built.certificate {
                certificates.insert(name.clone(), certificate);
            }
        }
        let fetcher =
            HttpFetcher { connectors: account_connectors.clone(), read_list: list_reader(config.limits.wire()) };
        let setup = Arc::new(Setup {
            accounts,
            carriers,
            routing: routes::build(config, numbers, problems),
            session_only_protocols: all_protocols()
                .filter(|protocol| !protocol.is_http)
                .map(|protocol| protocol.name)
                .collect(),
            public_url: public_url.into(),
            inbound_url: inbound_url(public_url),
            fetcher: Arc::new(fetcher),
            max_fetched: config.server.max_body.0,
            image_pixels: config.limits.image_pixels.get() as u64,
            keep_content: config.store.keep_content.0.min(config.store.keep_records.0),
            keep_records: config.store.keep_records.0,
        });
        let admin_password = config.admin.password.clone();
        let directory = Arc::new(Directory::new(setup, certificates, admin_password, self.failed_logins.clone()));
        let peers = Peers {
            directory: directory.clone(),
            accounts: account_connectors,
            carriers: carrier_connectors,
            smpp: config.smpp.clone(),
            smpp_settings: ListenerSettings {
                tls: certificate(config, "smpp", &config.smpp.tls, &[], problems),
                limits: config.limits,
            },
        };
        (peers, self.endpoints(config, directory, handlers))
    }

    /// Hands the HTTP server each protocol's handlers.
    fn endpoints(
        &self,
        config: &Config,
        directory: Arc<Directory>,
        carriers: HashMap<String, Arc<dyn Handler>>,
    ) -> Endpoints {
        let any_application = Remote { limits: config.limits.wire(), ..Remote::default() };
        let protocols =
            self.drivers.iter().filter_map(|(name, driver)| Some((name, driver.handler(&any_application)?)));
        let own_paths = config.accounts.values().flat_map(|account| &account.paths);
        Endpoints {
            directory,
            protocols: protocols.collect(),
            own_paths: own_paths
                .map(|(path, protocol)| (path.trim_end_matches('/').into(), protocol.as_str()))
                .collect(),
            carriers,
            mounts: self.drivers.iter().filter_map(|(_, driver)| driver.mount(config.limits.wire())).collect(),
            max_body: config.server.max_body.0,
            limits: config.limits,
        }
    }
}

/// For the server, at which carriers may show certificates of their own, and for the admin listener.
fn certificates(config: &Config, problems: &mut Problems) -> [Option<Arc<ServerConfig>>; 2] {
    let cas = config.carriers.values().filter_map(|carrier| Some(config.folder.join(carrier.inbound.ca.as_ref()?)));
    let cas: Vec<_> = cas.collect();
    let cas: Vec<_> = cas.iter().map(|path| &**path).collect();
    [
        certificate(config, "server", &config.server.tls, &cas, problems),
        certificate(config, "admin", &config.admin.tls, &[], problems),
    ]
}

fn certificate(
    config: &Config,
    listener: &str,
    files: &Option<ServerTls>,
    client_cas: &[&Path],
    problems: &mut Problems,
) -> Option<Arc<ServerConfig>> {
    let files = files.as_ref()?;
    let loaded = tls::server(&config.folder.join(&files.cert), &config.folder.join(&files.key), client_cas);
    problems.check(Key::top(listener).at("tls"), loaded)
}

/// The configuration in a file, for a tool that only looks things up in it.
pub fn load_config(path: &Path) -> anyhow::Result<Config> {
    let (config, (), _) = Config::load_with(path, validate_config)?;
    Ok(config)
}
