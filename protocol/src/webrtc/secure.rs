//! One peer's encryption: the DTLS handshake, and SRTP with the keys from it.

use std::{
    iter,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rtc::{
    crypto::HashAlgorithm,
    dtls::{
        config::{ClientAuthType, ConfigBuilder, HandshakeConfig},
        crypto::{Certificate, CryptoPrivateKey},
        endpoint::{Endpoint, EndpointEvent},
        extension::extension_use_srtp::SrtpProtectionProfile,
    },
    rtcp, rtp,
    shared::{TransportProtocol, error::Error, marshal::Unmarshal},
    srtp::{self, context::Context, protection_profile::ProtectionProfile},
};
use weir_media::rtp::Packet;

use super::{CRYPTO, Rtcp, sdp::Agreement};
use crate::Datagrams;

/// The endpoint has one connection, which must outlive a change of the peer's address.
const PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
/// GCM first: it costs a fraction of the other's CPU.
const PROFILES: [(SrtpProtectionProfile, ProtectionProfile); 2] = [
    (SrtpProtectionProfile::Srtp_Aead_Aes_128_Gcm, ProtectionProfile::AeadAes128Gcm),
    (SrtpProtectionProfile::Srtp_Aes128_Cm_Hmac_Sha1_80, ProtectionProfile::Aes128CmHmacSha1_80),
];
const RESEND_FLIGHT_AFTER: Duration = Duration::from_millis(500);
const REPLAY_WINDOW: usize = 2048;
/// SRTP keeps state for each source that a peer names.
const MAX_SOURCES: usize = 24;
/// A handshake needs a tenth of these, even with losses.
const MAX_DTLS_DATAGRAMS: u32 = 256;

#[derive(Debug, Clone, thiserror::Error)]
pub enum SecureError {
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer's certificate is not the one in its SDP")]
    Fingerprint,
    #[error("encryption failed: {0}")]
    Failed(String),
}

impl From<Error> for SecureError {
    fn from(error: Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// A node's certificate, made when it starts. Peers trust it by its fingerprint in the SDP.
pub struct Identity {
    pub fingerprint: Vec<u8>,
    as_client: Arc<HandshakeConfig>,
    as_server: Arc<HandshakeConfig>,
}

impl Identity {
    pub fn generate() -> Result<Self, SecureError> {
        let failed = |error: rcgen::Error| SecureError::Failed(error.to_string());
        // Named here, since rcgen's default is a curve that the DTLS library cannot sign with.
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(failed)?;
        let der = rcgen::CertificateParams::default().self_signed(&key).map_err(failed)?.der().clone();
        let fingerprint = fingerprint(&der).ok_or(SecureError::Fingerprint)?;
        let certificate = Certificate {
            certificate: vec![der],
            private_key: CryptoPrivateKey::from_key_pair(&key, CRYPTO.crypto())?,
        };
        let config = |is_client| {
            ConfigBuilder::default()
                .with_crypto_provider(CRYPTO.clone())
                .with_certificates(vec![certificate.clone()])
                .with_srtp_protection_profiles(PROFILES.map(|(profile, _)| profile).into())
                .with_client_auth(ClientAuthType::RequireAnyClientCert)
                // No authority vouches for a peer: its fingerprint is checked once the handshake is done.
                .with_insecure_skip_verify(true)
                .with_flight_interval(RESEND_FLIGHT_AFTER)
                .build(is_client, Some(PEER))
                .map(Arc::new)
        };

        Ok(Self { fingerprint, as_client: config(true)?, as_server: config(false)? })
    }
}

fn fingerprint(certificate: &[u8]) -> Option<Vec<u8>> {
    CRYPTO.crypto().hash(HashAlgorithm::Sha256, certificate).ok()
}

pub enum Plain {
    /// The handshake is done.
    Connected,
    Rtp(rtp::Packet),
    Rtcp(Rtcp),
}

/// What a packet gets from its connection.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outgoing<'a> {
    pub payload_type: u8,
    pub ssrc: u32,
    /// For congestion control: the id of its header extension, and its number among all packets.
    pub transport_number: Option<(u8, u16)>,
    /// The id of its header extension, and the quarter turns clockwise.
    pub orientation: Option<(u8, u8)>,
    /// Goes before the payload.
    pub prefix: &'a [u8],
    pub padding: u8,
}

struct Keys {
    outgoing: Context,
    incoming: Context,
    sources: Vec<u32>,
}

pub struct Secure {
    dtls: Endpoint,
    dtls_datagrams: u32,
    /// A DTLS client waits until there is a path to send on.
    unstarted: Option<Arc<HandshakeConfig>>,
    peer_fingerprint: Vec<u8>,
    keys: Option<Keys>,
    plaintext: Vec<u8>,
    /// Tells the library where the payload begins. It is kept, since its extension would be allocated for each packet.
    header: rtp::Header,
    out: Datagrams,
}

impl Secure {
    pub fn new(identity: &Identity, agreement: &Agreement) -> Self {
        let is_client = agreement.is_dtls_client;
        Self {
            dtls: Endpoint::new(PEER, TransportProtocol::UDP, (!is_client).then(|| identity.as_server.clone())),
            dtls_datagrams: 0,
            unstarted: is_client.then(|| identity.as_client.clone()),
            peer_fingerprint: agreement.fingerprint.clone(),
            keys: None,
            plaintext: Vec::new(),
            header: rtp::Header {
                extension_profile: rtp::header::EXTENSION_PROFILE_ONE_BYTE,
                extensions: vec![rtp::header::Extension { id: 1, payload: Bytes::from_static(&[0; 2]) }],
                ..Default::default()
            },
            out: Datagrams::default(),
        }
    }

    pub fn is_connected(&self) -> bool {
        self.keys.is_some()
    }

    pub fn path_found(&mut self, now: Instant) -> Result<(), SecureError> {
        Ok(self.unstarted.take().map_or(Ok(()), |config| self.dtls.connect(now, PEER, config, None))?)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.dtls.poll_timeout(&PEER)
    }

    pub fn tick(&mut self, now: Instant) -> Result<(), SecureError> {
        Ok(self.deadline().map_or(Ok(()), |_| self.dtls.handle_timeout(PEER, now))?)
    }

    /// A datagram that does not decrypt is dropped, since anyone could have sent it.
    pub fn read(&mut self, datagram: &[u8], now: Instant) -> Result<Option<Plain>, SecureError> {
        match datagram {
            [20..=63, ..] => self.read_dtls(datagram, now),
            [128..=191, ..] => Ok(self.keys.as_mut().and_then(|keys| keys.decrypt(datagram))),
            _ => Ok(None),
        }
    }

    /// Returns the size of the datagram.
    pub fn send_rtp(&mut self, outgoing: Outgoing<'_>, packet: Packet<'_>) -> usize {
        let Some(keys) = &mut self.keys else { return 0 };
        let Outgoing { payload_type, ssrc, transport_number, orientation, prefix, padding } = outgoing;
        let Packet { sequence, timestamp, marker, payload } = packet;
        let padding = padding.max((payload.is_empty() && prefix.is_empty()).into());
        let words = u8::from(transport_number.is_some()) + u8::from(orientation.is_some());
        let flags = 0x80 | u8::from(padding > 0) << 5 | u8::from(words > 0) << 4;
        self.plaintext.clear();
        self.plaintext.extend([flags, u8::from(marker) << 7 | payload_type]);
        for part in [&sequence.to_be_bytes()[..], &timestamp.to_be_bytes(), &ssrc.to_be_bytes()] {
            self.plaintext.extend_from_slice(part);
        }
        if words > 0 {
            self.plaintext.extend([0xbe, 0xde, 0, words]);
            // The library goes only by its length.
            self.header.extensions[0].payload = Bytes::from_static(&[0; 6][..4 * usize::from(words) - 2]);
        }
        if let Some((id, number)) = transport_number {
            let [high, low] = number.to_be_bytes();
            self.plaintext.extend([id << 4 | 1, high, low, 0]);
        }
        if let Some((id, quarters)) = orientation {
            self.plaintext.extend([id << 4, quarters, 0, 0]);
        }
        self.plaintext.extend_from_slice(prefix);
        self.plaintext.extend_from_slice(payload);
        self.plaintext.extend(iter::repeat_n(padding, padding.into()));
        self.header.extension = words > 0;
        self.header.sequence_number = sequence;
        self.header.ssrc = ssrc;
        let Ok(sealed) = keys.outgoing.encrypt_rtp_with_header(&self.plaintext, &self.header) else { return 0 };
        self.out.push(&sealed);
        sealed.len()
    }

    pub fn send_rtcp(&mut self, packets: &Rtcp) {
        let Some(keys) = self.keys.as_mut().filter(|_| !packets.is_empty()) else { return };
        rtcp::packet::marshal(packets)
            .and_then(|plain| keys.outgoing.encrypt_rtcp(&plain))
            .iter()
            .for_each(|sealed| self.out.push(sealed));
    }

    /// Makes room for this many more bytes to send.
    pub fn reserve(&mut self, bytes: usize) {
        self.out.reserve(bytes);
    }

    pub fn close(&mut self, now: Instant) {
        self.dtls.stop(now, PEER);
    }

    pub fn take_datagrams(&mut self) -> Datagrams {
        iter::from_fn(|| self.dtls.poll_transmit()).for_each(|transmit| self.out.push(&transmit.message));
        std::mem::take(&mut self.out)
    }

    fn read_dtls(&mut self, datagram: &[u8], now: Instant) -> Result<Option<Plain>, SecureError> {
        self.dtls_datagrams = self.dtls_datagrams.saturating_add(1);
        if self.dtls_datagrams > MAX_DTLS_DATAGRAMS {
            return Ok(None);
        }
        let events = match self.dtls.read(now, PEER, None, datagram.into()) {
            Err(_) if self.is_connected() => return Ok(None),
            events => events?,
        };
        if events.iter().any(|event| matches!(event, EndpointEvent::PeerClosed)) {
            return Err(if self.is_connected() {
                SecureError::Closed
            } else {
                SecureError::Failed("the peer gave up".into())
            });
        }
        if self.is_connected() || !events.iter().any(|event| matches!(event, EndpointEvent::HandshakeComplete)) {
            return Ok(None);
        }
        self.keys = Some(self.derive_keys()?);
        Ok(Some(Plain::Connected))
    }

    fn derive_keys(&self) -> Result<Keys, SecureError> {
        let state = self.dtls.get_connection_state(PEER).ok_or(SecureError::Closed)?;
        if state.peer_certificates.first().and_then(|der| fingerprint(der)).as_ref() != Some(&self.peer_fingerprint) {
            return Err(SecureError::Fingerprint);
        }
        let agreed = PROFILES.into_iter().find(|(profile, _)| *profile == state.srtp_protection_profile());
        let (_, profile) = agreed.ok_or_else(|| SecureError::Failed("no SRTP profile in common".into()))?;
        let mut config = srtp::config::Config { profile, ..Default::default() };
        let material =
            state.export_keying_material(srtp::config::LABEL_EXTRACTOR_DTLS_SRTP, &[], config.keying_material_len())?;
        config.set_session_keys_from_keying_material(material.as_ref(), state.is_client())?;
        let keys = config.keys;
        let crypto = CRYPTO.crypto();
        let replay =
            (srtp::option::srtp_replay_protection(REPLAY_WINDOW), srtp::option::srtcp_replay_protection(REPLAY_WINDOW));
        Ok(Keys {
            outgoing: Context::new(&keys.local_master_key, &keys.local_master_salt, profile, None, None, crypto)?,
            incoming: Context::new(
                &keys.remote_master_key,
                &keys.remote_master_salt,
                profile,
                Some(replay.0),
                Some(replay.1),
                crypto,
            )?,
            sources: Vec::new(),
        })
    }
}

impl Keys {
    fn decrypt(&mut self, datagram: &[u8]) -> Option<Plain> {
        let is_rtcp = matches!(datagram.get(1)?, 192..=223);
        let ssrc = u32::from_be_bytes(*datagram.get(if is_rtcp { 4.. } else { 8.. })?.first_chunk()?);
        let is_new = !self.sources.contains(&ssrc);
        if is_new && self.sources.len() >= MAX_SOURCES {
            return None;
        }
        let mut plain: Bytes =
            if is_rtcp { self.incoming.decrypt_rtcp(datagram) } else { self.incoming.decrypt_rtp(datagram) }
                .ok()?
                .freeze();
        self.sources.extend(is_new.then_some(ssrc));
        if is_rtcp {
            rtcp::packet::unmarshal(&mut plain).ok().map(Plain::Rtcp)
        } else {
            rtp::Packet::unmarshal(&mut plain).ok().map(Plain::Rtp)
        }
    }
}
