//! Certificates and keys, from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ClientCertVerifierBuilder, ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

fn pem(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    crate::text_file::decode(&bytes).ok().with_context(|| format!("{} is not text: convert it to PEM", path.display()))
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> =
        CertificateDer::pem_slice_iter(pem(path)?.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!all.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(all)
}

fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(pem(path)?.as_bytes()).ok();
    key.with_context(|| format!("{} holds no unencrypted private key in PEM", path.display()))
}

fn authorities(paths: &[&Path]) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for path in paths {
        let (added, _) = roots.add_parsable_certificates(certificates(path)?);
        ensure!(added > 0, "{} holds no usable certificate", path.display());
    }
    Ok(roots)
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

fn verifier(cas: &[&Path]) -> anyhow::Result<ClientCertVerifierBuilder> {
    Ok(WebPkiClientVerifier::builder_with_provider(authorities(cas)?.into(), provider()))
}

/// Trusts the authorities in `ca`, or else the system's, and presents the certificate and key of `identity`.
pub fn client(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> anyhow::Result<ClientConfig> {
    let mut roots = authorities(ca.as_slice())?;
    if ca.is_none() {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let Some((cert, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    builder
        .with_client_auth_cert(certificates(cert)?, private_key(key)?)
        .context("the key does not fit the certificate")
}

/// Adds the remedy to an error that rustls gives only a name for.
pub fn explain(error: String) -> String {
    if error.contains("CaUsedAsEndEntity") {
        return format!("{error}: the server's certificate is an authority's, so make one that is marked CA:FALSE");
    }
    error
}

/// A client may show a certificate from any of `client_cas`, or none.
pub fn server(cert: &Path, key: &Path, client_cas: &[&Path]) -> anyhow::Result<Arc<ServerConfig>> {
    let verifier = match client_cas {
        [] => WebPkiClientVerifier::no_client_auth(),
        _ => verifier(client_cas)?.allow_unauthenticated().build()?,
    };
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier);
    let config = builder.with_single_cert(certificates(cert)?, private_key(key)?);
    Ok(Arc::new(config.context("the key does not fit the certificate")?))
}

/// Tells one peer's client certificate from those of the others that the listener takes.
pub struct Identity {
    verifier: Arc<dyn ClientCertVerifier>,
    name: Option<ServerName<'static>>,
}

impl Identity {
    pub fn new(ca: &Path, name: Option<&str>) -> anyhow::Result<Self> {
        let name =
            name.map(|name| ServerName::try_from(name.to_owned())).transpose().context("`cert_name` is no DNS name")?;
        Ok(Self { verifier: verifier(&[ca])?.build()?, name })
    }

    pub fn is_proved_by(&self, chain: &[CertificateDer<'_>]) -> bool {
        let Some((certificate, rest)) = chain.split_first() else { return false };
        let has_name = |name| {
            ParsedCertificate::try_from(certificate)
                .and_then(|certificate| rustls::client::verify_server_name(&certificate, name))
        };
        self.verifier.verify_client_cert(certificate, rest, UnixTime::now()).is_ok()
            && self.name.iter().all(|name| has_name(name).is_ok())
    }
}
