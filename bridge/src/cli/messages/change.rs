//! `mmbridge messages retry` and `cancel`

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use axum::http::{HeaderValue, Method, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::admin::{Done, TOOL_HEADER};
use crate::config::{ClientTls, Config, HttpUrl};
use crate::http::client::{Transport, arrival};
use crate::http::server::local_url;
use crate::store::QuotedId;

#[derive(clap::Args)]
pub struct Arguments {
    /// The id of a message, or of one delivery
    id: String,
    /// The admin listener [default: the configured one]
    #[arg(long, value_name = "URL", value_parser = HttpUrl::parse)]
    admin: Option<HttpUrl>,
    /// Its password, if the configuration has only a hash
    #[arg(long, env = "MMBRIDGE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// The PEM file of the authorities to trust, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub async fn run(config: &Config, action: &str, arguments: Arguments, json: bool) -> anyhow::Result<()> {
    let id = arguments.id.trim();
    let admin = &config.admin;
    ensure!(QuotedId::parse(id).is_some(), "there is no message {id:?}");
    let base = arguments.admin.map_or_else(|| local_url(admin.listen.0, admin.tls.as_ref()), |url| url.0.into());
    let mut request =
        reqwest::Request::new(Method::POST, format!("{}/messages/{id}/{action}", base.trim_end_matches('/')).parse()?);
    let configured =
        admin.password.as_ref().and_then(|password| password.clear()).map(|password| password.expose().into());
    let login = BASE64_STANDARD.encode(format!("admin:{}", arguments.password.or(configured).unwrap_or_default()));
    request.headers_mut().insert("authorization", format!("Basic {login}").parse()?);
    request.headers_mut().insert(TOOL_HEADER, HeaderValue::from_static("1"));
    *request.timeout_mut() = Some(Duration::from_secs(300));

    let transport =
        Transport::plain()?.for_peer(ClientTls { ca: arguments.ca, ..ClientTls::default() }.load()?, None)?;
    let (head, entity) = transport
        .execute(request, transport.answer_size)
        .await
        .map_err(|error| anyhow!("the bridge at {base} must be running: {}", arrival::describe(&error)))?;
    let done: Vec<Done> = match head.status {
        StatusCode::OK => serde_json::from_slice(&entity.ok().context("the answer is cut off or too large")?.body)
            .context("it is no admin listener")?,
        StatusCode::UNAUTHORIZED => bail!("the admin listener refuses the password: give it in MMBRIDGE_PASSWORD"),
        StatusCode::NOT_FOUND => bail!("there is no message {id:?}"),
        status => bail!("the admin listener answered {status}"),
    };
    let mut out = std::io::stdout().lock();
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&done)?)?;
    } else {
        for one in &done {
            let warning = one.warning.as_ref().map(|warning| format!(", but {warning}")).unwrap_or_default();
            writeln!(out, "{}: {}{warning}", super::printable(&one.to), one.error.as_deref().unwrap_or("done"))?;
        }
    }
    ensure!(done.iter().any(|one| one.error.is_none()), "cannot {action} it for any recipient");
    Ok(())
}
