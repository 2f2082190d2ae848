import { type Cache, CoveyError } from 'covey-cache';
import { type FastifyInstance, fastify } from 'fastify';
import type { Product } from './database.js';

type Route = { Params: { id: string } };

const params = { type: 'object', properties: { id: { type: 'string', minLength: 1 } } };
const body = {
  type: 'object',
  required: ['name', 'stock'],
  additionalProperties: false,
  properties: { name: { type: 'string' }, stock: { type: 'integer', minimum: 0, maximum: 1e9 } },
};

function refusal(statusCode: number, message: string): Error {
  return Object.assign(new Error(message), { statusCode });
}

/** The routes know only the cache, which reads and writes the database for them. */
export function createService(products: Cache<Product>): FastifyInstance {
  const app = fastify();
  app.addHook('onRequest', async (_request, reply) => void reply.header('x-worker', process.pid));
  app.setErrorHandler((error, _request, reply) => {
    const passing = error instanceof CoveyError && ['UNAVAILABLE', 'TIMEOUT', 'OVERLOADED'].includes(error.code);
    return (passing ? reply.code(503) : reply).send(error);
  });

  app.get<Route>('/products/:id', { schema: { params } }, async (request) => {
    const product = await products.get(request.params.id);
    if (!product) throw refusal(404, 'There is no such product.');
    return product;
  });

  app.put<Route & { Body: Product }>('/products/:id', { schema: { params, body } }, async (request, reply) => {
    await products.set(request.params.id, request.body);
    return reply.code(204).send();
  });

  app.delete<Route>('/products/:id', { schema: { params } }, async (request, reply) => {
    await products.delete(request.params.id);
    return reply.code(204).send();
  });

  // No other worker can write between the check and the change, so the last item is sold once.
  app.post<Route>('/products/:id/sales', { schema: { params } }, (request) =>
    products.update(request.params.id, (product) => {
      if (!product) throw refusal(404, 'There is no such product.');
      if (product.stock === 0) throw refusal(409, 'It is sold out.');
      return { ...product, stock: product.stock - 1 };
    }),
  );

  app.get('/stats', async () => products.stats());
  return app;
}
