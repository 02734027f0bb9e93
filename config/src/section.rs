//! A group of settings that is declared beside the code that uses it.

use crate::{load::Reader, spec::Spec};

/// A struct that [`settings!`](crate::settings) has declared.
pub trait SettingsGroup: Sized {
    const SPECS: &[Spec];

    /// Reads every setting before failing, so that one run reports every mistake.
    fn read(reader: &mut Reader<'_>) -> Option<Self>;
}

/// For a face without settings.
impl SettingsGroup for () {
    const SPECS: &[Spec] = &[];

    fn read(_: &mut Reader<'_>) -> Option<Self> {
        Some(())
    }
}

/// A [`SettingsGroup`] without its type, so that groups can be listed.
#[derive(Debug, Clone, Copy)]
pub struct Section {
    pub specs: &'static [Spec],
    pub(crate) check: fn(&mut Reader<'_>),
}

impl Section {
    pub fn of<T: SettingsGroup>() -> Self {
        Self { specs: T::SPECS, check: |reader| drop(T::read(reader)) }
    }
}

/// Declares a struct of settings. Each field has one line of help, a type, a key and a default. Flags, variables,
/// `weir config` and the check of the manual all come from that.
#[macro_export]
macro_rules! settings {
    ($name:ident { $(#[doc = $help:literal] $field:ident: $type:ty = $key:literal, $default:literal;)* }) => {
        #[derive(Debug, Clone)]
        pub struct $name {
            $(#[doc = $help] pub $field: $type,)*
        }

        impl $crate::SettingsGroup for $name {
            const SPECS: &[$crate::Spec] = &[$($crate::Spec {
                key: $key,
                default: $default,
                help: $help.trim_ascii(),
                kind: <$type as $crate::FromText>::KIND,
            },)*];

            fn read(reader: &mut $crate::Reader<'_>) -> Option<Self> {
                $(let $field = reader.parse::<$type>($key);)*
                Some(Self { $($field: $field?,)* })
            }
        }
    };
}
