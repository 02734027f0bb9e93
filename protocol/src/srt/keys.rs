//! AES-CTR for the payloads, and the message that carries its keys, wrapped under the passphrase.

use std::num::NonZeroU32;

use aes::{
    Aes128, Aes192, Aes256,
    cipher::{BlockCipher, BlockEncrypt, InnerIvInit, KeyInit, StreamCipher, consts::U16},
};
use aes_kw::{KekAes128, KekAes192, KekAes256};
use ring::{hkdf, pbkdf2};

use super::{Passphrase, Rejection};

pub(super) const EVEN: u8 = 1;
pub(super) const BOTH: u8 = 3;
/// Version 1 of a key message, and its maker's signature.
const MAGIC: [u8; 3] = [0x12, 0x20, 0x29];
const AES_CTR: u8 = 2;
const CARRIED_BY_SRT: u8 = 2;
const SALT_BYTES: usize = 16;
/// What wrapping adds.
const CHECK_BYTES: usize = 8;
const ITERATIONS: NonZeroU32 = NonZeroU32::new(2048).expect("it is not zero");

#[derive(Clone)]
enum Cipher {
    Aes128(Box<Aes128>),
    Aes192(Box<Aes192>),
    Aes256(Box<Aes256>),
}

#[derive(Clone)]
struct Key {
    bytes: Vec<u8>,
    cipher: Cipher,
}

impl Key {
    fn new(bytes: &[u8]) -> Option<Self> {
        let cipher = match bytes.len() {
            16 => Cipher::Aes128(Aes128::new(bytes.into()).into()),
            24 => Cipher::Aes192(Aes192::new(bytes.into()).into()),
            _ => Cipher::Aes256(Aes256::new_from_slice(bytes).ok()?.into()),
        };
        Some(Self { bytes: bytes.into(), cipher })
    }
}

/// Those of one direction.
#[derive(Clone)]
pub(super) struct Keys {
    salt: [u8; SALT_BYTES],
    wrapping_key: Vec<u8>,
    /// The even one and the odd one.
    keys: [Option<Key>; 2],
}

struct Message<'a> {
    /// [`EVEN`], the odd one, or [`BOTH`].
    which: u8,
    key_bytes: usize,
    salt: [u8; SALT_BYTES],
    wrapped: &'a [u8],
}

impl<'a> Message<'a> {
    fn parse(bytes: &'a [u8]) -> Result<Self, Rejection> {
        let (header, rest) = bytes.split_first_chunk::<16>().ok_or(Rejection::ROGUE)?;
        let (salt, wrapped) = rest.split_first_chunk().ok_or(Rejection::ROGUE)?;
        let which = header[3] & BOTH;
        let key_bytes = 4 * usize::from(header[15]);
        let is_sound = header.starts_with(&MAGIC)
            && which != 0
            && 4 * usize::from(header[14]) == SALT_BYTES
            && [16, 24, 32].contains(&key_bytes)
            && wrapped.len() == CHECK_BYTES + key_bytes * which.count_ones() as usize;
        match (is_sound, header[8]) {
            (true, AES_CTR) => Ok(Self { which, key_bytes, salt: *salt, wrapped }),
            (true, _) => Err(Rejection::CRYPTO),
            (false, _) => Err(Rejection::ROGUE),
        }
    }
}

impl Keys {
    /// With an even key.
    pub fn generate(passphrase: &Passphrase, salt: [u8; SALT_BYTES], key: &[u8]) -> Self {
        Self { keys: [Key::new(key), None], ..Self::derive(passphrase, salt, key.len()) }
    }

    pub fn open(passphrase: &Passphrase, message: &[u8]) -> Result<Self, Rejection> {
        let Message { salt, key_bytes, .. } = Message::parse(message)?;
        let mut keys = Self::derive(passphrase, salt, key_bytes);
        keys.update(message).map(|()| keys)
    }

    fn derive(passphrase: &Passphrase, salt: [u8; SALT_BYTES], key_bytes: usize) -> Self {
        let mut wrapping_key = vec![0; key_bytes];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA1, ITERATIONS, &salt[8..], passphrase.as_bytes(), &mut wrapping_key);
        Self { salt, wrapping_key, keys: [None, None] }
    }

    /// Takes the keys that a sender announces. It keeps its salt, so nothing is derived again.
    pub fn update(&mut self, message: &[u8]) -> Result<(), Rejection> {
        let Message { which, key_bytes, wrapped, .. } = Message::parse(message)?;
        let mut plain = vec![0; wrapped.len() - CHECK_BYTES];
        let key = &self.wrapping_key[..];
        let unwrapped = match key.len() {
            16 => KekAes128::new(key.into()).unwrap(wrapped, &mut plain),
            24 => KekAes192::new(key.into()).unwrap(wrapped, &mut plain),
            _ => KekAes256::new(key.into()).unwrap(wrapped, &mut plain),
        };
        unwrapped.map_err(|_| Rejection::BAD_SECRET)?;
        let slots = (1..).zip(&mut self.keys).filter(|(flag, _)| which & flag != 0);
        slots.zip(plain.chunks(key_bytes)).for_each(|((_, slot), bytes)| *slot = Key::new(bytes));
        Ok(())
    }

    /// Announces the keys that there are.
    pub fn message(&self) -> Vec<u8> {
        let plain: Vec<u8> = self.keys.iter().flatten().flat_map(|key| key.bytes.clone()).collect();
        let mut wrapped = vec![0; plain.len() + CHECK_BYTES];
        let key = &self.wrapping_key[..];
        let outcome = match key.len() {
            16 => KekAes128::new(key.into()).wrap(&plain, &mut wrapped),
            24 => KekAes192::new(key.into()).wrap(&plain, &mut wrapped),
            _ => KekAes256::new(key.into()).wrap(&plain, &mut wrapped),
        };
        outcome.expect("keys are whole blocks, and there is room for them");
        let which = (1..).zip(&self.keys).filter(|(_, key)| key.is_some()).map(|(flag, _)| flag).sum();
        let fields =
            [which, 0, 0, 0, 0, AES_CTR, 0, CARRIED_BY_SRT, 0, 0, 0, SALT_BYTES as u8 / 4, key.len() as u8 / 4];
        [&MAGIC[..], &fields, &self.salt, &wrapped].concat()
    }

    pub fn key_bytes(&self) -> usize {
        self.wrapping_key.len()
    }

    /// The one to begin with.
    pub fn first(&self) -> u8 {
        if self.keys[0].is_some() { EVEN } else { BOTH - EVEN }
    }

    /// Replaces the key that is not in use with one that is derived from the one that is.
    pub fn renew(&mut self, in_use: u8) {
        let Some(current) = self.get(in_use) else { return };
        let mut bytes = [0; 32];
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, &self.salt).extract(&current.bytes);
        let expanded = secret.expand(&[b"next key"], hkdf::HKDF_SHA256).and_then(|output| output.fill(&mut bytes));
        expanded.expect("it is the length of one hash");
        self.keys[usize::from(in_use == EVEN)] = Key::new(&bytes[..self.wrapping_key.len()]);
    }

    /// Encrypts or decrypts. `None` if there is no such key.
    pub fn apply(&self, key: u8, sequence: u32, payload: &mut [u8]) -> Option<()> {
        let counter = (u128::from_be_bytes(self.salt) & !0xffff ^ u128::from(sequence) << 16).to_be_bytes();
        match &self.get(key)?.cipher {
            Cipher::Aes128(cipher) => apply_keystream(&**cipher, counter, payload),
            Cipher::Aes192(cipher) => apply_keystream(&**cipher, counter, payload),
            Cipher::Aes256(cipher) => apply_keystream(&**cipher, counter, payload),
        }
        Some(())
    }

    fn get(&self, key: u8) -> Option<&Key> {
        self.keys.get(usize::from(key).checked_sub(1)?)?.as_ref()
    }
}

fn apply_keystream(cipher: &(impl BlockEncrypt<BlockSize = U16> + BlockCipher), counter: [u8; 16], data: &mut [u8]) {
    ctr::Ctr32BE::from_core(ctr::CtrCore::inner_iv_init(cipher, &counter.into())).apply_keystream(data);
}
