//! A `postgres://` URL, in the forms that libpq takes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};

use super::PATIENCE;

const BAD_URL: &str = "it is no PostgreSQL URL: give one like \"postgres://user:password@127.0.0.1:5432/mmbridge\"";
/// Where the socket of a URL with no host is looked for: the folders of Linux distributions and of a plain build.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
/// How long each of several hosts is waited for, so that one that is silent leaves time for the next.
const HOST_PATIENCE: Duration = Duration::from_secs(2);

/// Where the database is. Its debug form hides the password.
#[derive(Debug, Clone)]
pub struct Database {
    /// The settings for each host, in the order in which they are tried.
    pub(super) hosts: Vec<Config>,
    /// The authorities to trust, in place of the system's.
    pub(super) authorities: Option<PathBuf>,
    /// Our certificate and its key.
    pub(super) identity: Option<(PathBuf, PathBuf)>,
}

impl Database {
    /// The error does not quote the URL, which may hold a password.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let mut parameters = parameters(text).ok_or(BAD_URL)?;
        let mut take = |name: &str| parameters.remove(name);
        let identity = match (take("sslcert"), take("sslkey")) {
            (Some(cert), Some(key)) => Some((folder.join(cert), folder.join(key))),
            (None, None) => None,
            _ => return Err("give both `sslcert` and `sslkey`".into()),
        };
        let root = take("sslrootcert");
        let by_flag = take("ssl").filter(|flag| flag == "true").map(|_| "require".into());
        let uses_tls = match take("sslmode").or(by_flag).as_deref() {
            None | Some("disable") => root.is_some() || identity.is_some(),
            Some("require" | "verify-ca" | "verify-full") => true,
            Some(_) => return Err("set `sslmode` to `verify-full` or `disable`".into()),
        };
        let target = match take("target_session_attrs").as_deref() {
            None | Some("any" | "prefer-standby") => TargetSessionAttrs::Any,
            Some("read-write" | "primary") => TargetSessionAttrs::ReadWrite,
            Some("read-only" | "standby") => TargetSessionAttrs::ReadOnly,
            Some(_) => return Err("set `target_session_attrs` to `read-write`, or leave it out".into()),
        };
        let addresses = addresses(take("host"), take("hostaddr"), take("port"))?;

        let mut common = other_settings(parameters)?;
        if common.get_connect_timeout().is_none() {
            common.connect_timeout(if addresses.len() > 1 { HOST_PATIENCE } else { PATIENCE });
        }
        common.target_session_attrs(target);
        let hosts = addresses.into_iter().map(|Address { host, ip, port }| {
            let mut settings = common.clone();
            // PostgreSQL offers no TLS on a socket.
            settings.ssl_mode(if uses_tls && !host.starts_with('/') { SslMode::Require } else { SslMode::Disable });
            settings.host(host).port(port);
            if let Some(ip) = ip {
                settings.hostaddr(ip);
            }
            settings
        });
        let authorities = root.filter(|root| root != "system").map(|root| folder.join(root));
        Ok(Self { hosts: hosts.collect(), authorities, identity })
    }
}

/// The parameters that the driver reads by itself, under its own names.
fn other_settings(parameters: BTreeMap<String, String>) -> Result<Config, String> {
    let mut settings = format!("keepalives_idle={} ", PATIENCE.as_secs());
    for (name, value) in &parameters {
        let own_name = match (name.as_str(), value.as_str()) {
            // The bridge always talks in UTF-8, never with GSS encryption, and has time-outs of its own.
            ("client_encoding" | "tcp_user_timeout", _) | ("gssencmode", "disable" | "prefer") => continue,
            ("fallback_application_name", _) if parameters.contains_key("application_name") => continue,
            ("fallback_application_name", _) => "application_name",
            ("keepalives_count", _) => "keepalives_retries",
            (name, _) => name,
        };
        settings += &format!("{own_name}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"));
        if settings.parse::<Config>().is_err() {
            return Err(format!("its parameter `{name}` is not supported, or has a value that is not"));
        }
    }
    let mut settings: Config = settings.parse().map_err(|_| BAD_URL)?;
    settings.tcp_user_timeout(PATIENCE * 3);
    Ok(settings)
}

/// The URL as libpq's parameters, none of them empty. Those of the query replace those before it.
fn parameters(text: &str) -> Option<BTreeMap<String, String>> {
    let (_, rest) = text.split_once("://")?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let mut hosts = Vec::new();
    let mut ports = Vec::new();
    for server in servers.split(',') {
        let (host, port) = match server.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']')?,
            None => server.split_at(server.find(':').unwrap_or(server.len())),
        };
        hosts.push(host);
        ports.push(if port.is_empty() { port } else { port.strip_prefix(':')? });
    }
    let hosts = hosts.join(",");
    let ports = ports.join(",");
    let mut pairs =
        vec![("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        pairs.push(pair.split_once('=')?);
    }
    let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    pairs
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| decode(name).zip(decode(value)))
        .collect()
}

struct Address {
    /// A name, an IP address, or the folder of a socket.
    host: String,
    ip: Option<IpAddr>,
    port: u16,
}

/// Pairs up the lists in `host`, `hostaddr` and `port`. One port serves for all hosts.
fn addresses(hosts: Option<String>, ips: Option<String>, ports: Option<String>) -> Result<Vec<Address>, String> {
    let [hosts, ips, ports] =
        [&hosts, &ips, &ports].map(|list| list.iter().flat_map(|list| list.split(',')).collect::<Vec<_>>());
    let count = hosts.len().max(ips.len()).max(1);
    let fits = |list: &[&str]| list.is_empty() || list.len() == count;
    if !fits(&hosts) || !fits(&ips) || !(fits(&ports) || ports.len() == 1) {
        return Err("give as many ports and addresses as hosts, or one port for all".into());
    }
    let mut addresses = Vec::new();
    for at in 0..count {
        let [host, ip, port] =
            [&hosts, &ips, &ports].map(|list| list.get(at).or(list.first()).copied().filter(|text| !text.is_empty()));
        let port = port.map_or(Ok(5432), str::parse).map_err(|_| BAD_URL)?;
        let names = host.or(ip).map_or(SOCKET_FOLDERS.to_vec(), |name| vec![name]);
        let ip = ip.map(str::parse).transpose().map_err(|_| "give IP addresses in `hostaddr`")?;
        addresses.extend(names.into_iter().map(|name| Address { host: name.into(), ip, port }));
    }
    Ok(addresses)
}

#[cfg(test)]
mod tests {
    use tokio_postgres::config::Host;

    use super::*;

    fn parse(text: &str) -> Database {
        Database::parse(text, Path::new("/etc")).unwrap()
    }

    fn servers(text: &str) -> Vec<String> {
        let server = |settings: &Config| match &settings.get_hosts()[0] {
            Host::Tcp(name) => format!("{name} {}", settings.get_ports()[0]),
            Host::Unix(folder) => format!("socket {} {}", folder.display(), settings.get_ports()[0]),
        };
        parse(text).hosts.iter().map(server).collect()
    }

    #[test]
    fn hosts_and_socket_folders_are_read_as_libpq_reads_them() {
        assert_eq!(
            servers("postgres://u:p@a.example:1,b.example,[::1]:3/db"),
            ["a.example 1", "b.example 5432", "::1 3"]
        );
        assert_eq!(servers("postgresql:///db?host=a.example,b.example&port=7"), ["a.example 7", "b.example 7"]);
        assert_eq!(servers("postgres://u@/db?host=/run/db&port=7"), ["socket /run/db 7"]);
        assert_eq!(servers("postgres://u@%2Frun%2Fdb:7/db"), ["socket /run/db 7"]);
        assert_eq!(servers("postgres://ignored.example:7/db?host=/run/db"), ["socket /run/db 7"]);
        assert_eq!(servers("postgres:///db"), ["socket /var/run/postgresql 5432", "socket /tmp 5432"]);
        assert_eq!(servers("postgres:///db?hostaddr=127.0.0.1"), ["127.0.0.1 5432"]);
    }

    #[test]
    fn values_are_decoded_and_keep_their_punctuation() {
        let settings = &parse("postgres://a%40b:p'%5C%20+:@x@db.example/d%2Fb?options=-c%20x%3Dy").hosts[0];
        assert_eq!((settings.get_user(), settings.get_password()), (Some("a@b"), Some(&b"p'\\ +:@x"[..])));
        assert_eq!((settings.get_dbname(), settings.get_options()), (Some("d/b"), Some("-c x=y")));
    }

    #[test]
    fn the_systems_authorities_turn_tls_on_except_on_a_socket() {
        let database = parse("postgres://db.example,%2Frun/db?sslrootcert=system&target_session_attrs=primary");
        let modes: Vec<_> = database.hosts.iter().map(Config::get_ssl_mode).collect();
        assert_eq!((database.authorities, modes), (None, vec![SslMode::Require, SslMode::Disable]));
        assert_eq!(database.hosts[0].get_target_session_attrs(), TargetSessionAttrs::ReadWrite);
        assert_eq!(parse("postgres://db.example/db?sslrootcert=ca.pem").authorities, Some("/etc/ca.pem".into()));
    }

    #[test]
    fn libpqs_other_parameters_are_taken_or_refused_by_name() {
        let query = "ssl=true&client_encoding=utf8&gssencmode=disable&keepalives_idle=30&keepalives_count=2";
        let settings = &parse(&format!("postgres://db.example/db?{query}")).hosts[0];
        assert_eq!(settings.get_ssl_mode(), SslMode::Require);
        assert_eq!((settings.get_keepalives_idle().as_secs(), settings.get_keepalives_retries()), (30, Some(2)));
        let error = Database::parse("postgres://db.example/db?gssencmode=require", Path::new("")).unwrap_err();
        assert!(error.contains("`gssencmode`"), "{error}");
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for rest in ["a:x/db", "[::1/db", "a,b/db?port=1,2,3", "a/db?colour=red", "a/db?target_session_attrs=best"] {
            let error = Database::parse(&format!("postgres://u:hush@{rest}"), Path::new("")).unwrap_err();
            assert!(!error.contains("hush"), "{error}");
        }
    }
}
