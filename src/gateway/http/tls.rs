//! The certificate and key of a gateway that speaks HTTPS.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::sync::Unpoisoned;
use crate::{Error, Result};

/// A certificate and its key, from two PEM files. Its clones share them.
#[derive(Clone)]
pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    config: Arc<Mutex<Arc<ServerConfig>>>,
}

impl Tls {
    /// The first file has the gateway's certificate, and then those of any intermediate authorities.
    pub fn load(certificate: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self> {
        let certificate = certificate.as_ref();
        let key = key.as_ref();
        Ok(Self {
            config: Arc::new(Mutex::new(config(certificate, key)?)),
            certificate: certificate.to_owned(),
            key: key.to_owned(),
        })
    }

    /// Reads the files again, for new connections. If that fails, the old certificate stays in use.
    pub fn reload(&self) -> Result<()> {
        let config = config(&self.certificate, &self.key)?;
        *self.config.unpoisoned() = config;
        Ok(())
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        Arc::clone(&self.config.unpoisoned()).into()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls")
            .field("certificate", &self.certificate)
            .finish_non_exhaustive()
    }
}

fn config(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    let read = |path: &Path| {
        std::fs::read(path).map_err(Error::io(format_args!("read {}", path.display())))
    };
    let lacks = |path: &Path, what: &str| {
        Error::invalid(format!("{} holds no {what} in PEM form", path.display()))
    };
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(&read(certificate)?)
        .map(Result::ok)
        .collect();
    let chain = chain
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| lacks(certificate, "certificate"))?;
    let private = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| lacks(key, "unencrypted private key"))?;
    // Deprecated for lacking post-quantum key exchange, but it builds with only a C compiler.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(chain, private)
        });
    config.map(Arc::new).map_err(|error| {
        let certificate = certificate.display();
        let key = key.display();
        Error::invalid(format!(
            "{key} cannot serve as the key of {certificate}: {error}"
        ))
    })
}
