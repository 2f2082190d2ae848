export { type KeyvStore, keyvStore } from '../adapters/keyv/index.js';
