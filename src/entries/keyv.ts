export { type KeyvStore, keyvStore } from '../adapters/integrations/keyv.js';
